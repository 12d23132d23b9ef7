//! ChaseBench and iBench scenarios, translated to ordinary statements.
