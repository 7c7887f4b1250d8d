//! Hands one record to a service, in the same way under both runners.

use std::panic::{AssertUnwindSafe, catch_unwind};

use spanloom_model::text::clip;
use spanloom_model::version::LaterVersion;

use crate::dead_letter::DeadLetter;
use crate::{Accepted, Failure, Input, Outbox, PANICKED, Rejection, Service, Tally};

/// Keeps a dead letter small enough to fit in any record.
const MAX_HEADER_BYTES: usize = 512;

pub(crate) struct ServiceDriver {
    pub name: &'static str,
    /// The headers that a dead letter keeps.
    pub tenant_headers: Vec<String>,
    pub service: Box<dyn Service>,
}

impl ServiceDriver {
    pub fn new(service: Box<dyn Service>) -> Self {
        Self { name: service.subscription().name, tenant_headers: service.tenant_headers(), service }
    }

    pub fn deliver(&mut self, input: &Input<'_>, outbox: &mut Outbox) -> Result<Accepted, LaterVersion> {
        outbox.count(Tally::records_in(input.topic.role()), 1);
        // A bug that one record sets off would otherwise stop its partition for good.
        let rejection = match catch_unwind(AssertUnwindSafe(|| self.service.accept(input, outbox))) {
            Ok(Ok(accepted)) => return Ok(accepted),
            Ok(Err(Failure::Fatal(error))) => return Err(error),
            Ok(Err(Failure::Rejected(rejection))) => rejection,
            Err(_) => Rejection { reason: "internal_error", detail: PANICKED.into(), may_copy: false },
        };
        let mut letter = DeadLetter::new(self.name, &rejection, input.topic_name, input.partition, input.position);
        for name in &self.tenant_headers {
            letter
                .headers
                .extend(input.header(name).map(|value| (name.clone(), clip(value, MAX_HEADER_BYTES).to_owned())));
        }
        if rejection.may_copy && input.payload.len() < outbox.max_record_bytes() {
            letter.copy(input.key, input.payload);
        }
        letter.post(rejection.reason, outbox);
        Ok(Accepted::Done)
    }
}
