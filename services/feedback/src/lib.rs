//! Joins feedback to the answers it judges.
