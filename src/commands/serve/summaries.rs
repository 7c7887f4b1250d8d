//! The thread that looks for erased people's summaries on their topic.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use spanloom_conversations::{EachSummary, SummarySweep};
use spanloom_runner::Topic;
use spanloom_runner::kafka::reader::Reader;
use spanloom_runner::kafka::{Cluster, RunError};

const POLL_INTERVAL: Duration = Duration::from_secs(3);
/// It rests so many times as long as a pass took, so that a stream of erasures does not keep the brokers busy.
const REST_FACTOR: u32 = 4;

/// The thread ends with the process.
pub(super) fn start_sweeping(sweep: SummarySweep, cluster: Cluster) -> std::io::Result<()> {
    let work = move || {
        loop {
            let started = Instant::now();
            sweep.run(|each| read_all(&cluster, each).map_err(|error| error.to_string()));
            std::thread::sleep(POLL_INTERVAL.max(started.elapsed() * REST_FACTOR));
        }
    };
    std::thread::Builder::new().name("summaries".into()).spawn(work).map(drop)
}

fn read_all(cluster: &Cluster, each: EachSummary<'_>) -> Result<(), RunError> {
    let reader = Reader::new(cluster)?;
    let topic = cluster.names.topic(Topic::Conversations);
    for partition in reader.partitions(&topic)? {
        reader.scan(&topic, partition, reader.bounds(&topic, partition)?, |record| {
            each(&record.key, &record.payload, record.time);
            ControlFlow::Continue(())
        })?;
    }
    Ok(())
}
