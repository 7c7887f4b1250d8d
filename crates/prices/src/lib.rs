//! What a call to a model cost.
