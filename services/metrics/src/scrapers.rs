//! Remembers which series each Prometheus server has been shown.

use std::net::IpAddr;

const MAX_SCRAPERS: usize = 16;

#[derive(Default)]
pub struct Scrapers {
    /// Scrapes so far, by all servers. A series notes this when it begins.
    pub scrapes: u64,
    /// The least recent is first.
    recent: Vec<Scraper>,
}

struct Scraper {
    address: IpAddr,
    /// [`Scrapers::scrapes`] after its last scrape.
    last_scrape: u64,
}

impl Scrapers {
    /// Counts a scrape. Series that began at the returned count or later are new to this server.
    ///
    /// An unknown address may be a known server that has moved, which would take a zero for a reset and count the
    /// total again. So an unknown server is shown at zero only the series that no server has seen.
    pub fn scrape(&mut self, server: IpAddr) -> u64 {
        let known = self.recent.iter().position(|scraper| scraper.address == server);
        let new_from = known.map_or(self.scrapes, |index| self.recent.remove(index).last_scrape);
        if self.recent.len() == MAX_SCRAPERS {
            self.recent.remove(0);
        }
        self.scrapes += 1;
        self.recent.push(Scraper { address: server, last_scrape: self.scrapes });
        new_from
    }
}
