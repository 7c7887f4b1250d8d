//! Transcripts, their read API and web page.
