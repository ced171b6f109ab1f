"""AMPL's file formats, which Pyomo and JuMP write and read too: models in `.nl`, and answers in `.sol`."""
