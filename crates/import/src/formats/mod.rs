//! One module for each format. Each `read` says whether the object is its own, and if so converts it.

pub(crate) mod cloudwatch;
mod jaeger;
mod langfuse;
mod python_console;
pub(crate) mod tempo;

use crate::json::Object;
use crate::output::Output;

pub(crate) fn read(object: &Object<'_>, out: &mut Output<'_>) -> bool {
    tempo::read(object, out)
        || jaeger::read(object, out)
        || langfuse::read(object, out)
        || cloudwatch::read(object, out)
        || python_console::read(object, out)
}
