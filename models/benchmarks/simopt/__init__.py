"""SimOpt's own simulators, solved by Auto, by SimOpt's own solvers and by Optuna."""
