"""SimOpt's own simulators, solved by Auto and by SimOpt's own solvers."""
