//! The rows that tell of the two ends of a share.

use cachefs::{ClientStats, ConnectionStats, ShareStats};
use jbod_enclosure::format_size;

use super::{Line, Tone};

const ADDRESS_WIDTH: usize = 22;

pub fn owner_rows(now: &ShareStats, old: Option<&ShareStats>) -> Vec<Line> {
    let since = |count: fn(&ShareStats) -> u64| count(now).saturating_sub(old.map_or(0, count));
    let summary = format!(
        "shared on {} {} a key: clients {}, recalls {}, evictions {}",
        now.address,
        if now.has_key { "with" } else { "without" },
        now.clients.len(),
        since(|it| it.recalls),
        since(|it| it.evictions),
    );
    let mut lines = vec![(Tone::Plain, summary)];
    if !now.clients.is_empty() {
        let heading = [
            "CLIENT", "STATE", "REQUESTS", "READ", "WRITTEN", "LEASES", "LOCKS",
        ];
        lines.push((Tone::Heading, client_row(heading)));
    }
    for client in &now.clients {
        let old = old.and_then(|old| old.clients.iter().find(|it| it.address == client.address));
        let since =
            |count: fn(&ClientStats) -> u64| count(client).saturating_sub(old.map_or(0, count));
        let (tone, state) = match client.connected {
            true => (Tone::Plain, "connected"),
            false => (Tone::Trouble, "away"),
        };
        let mut address = &*client.address;
        if address.len() > ADDRESS_WIDTH {
            lines.push((tone, std::mem::take(&mut address).to_owned()));
        }
        let cells = [
            address,
            state,
            &since(|it| it.requests).to_string(),
            &format_size(since(|it| it.read_bytes)),
            &format_size(since(|it| it.written_bytes)),
            &client.leases.to_string(),
            &client.locks.to_string(),
        ];
        lines.push((tone, client_row(cells)));
    }
    lines
}

fn client_row([address, state, requests, read, written, leases, locks]: [&str; 7]) -> String {
    format!(
        "{address:<ADDRESS_WIDTH$}{state:>10}{requests:>11}{read:>11}{written:>11}{leases:>9}{locks:>6}"
    )
}

pub fn connection_rows(now: &ConnectionStats, old: Option<&ConnectionStats>) -> [Line; 2] {
    let since =
        |count: fn(&ConnectionStats) -> u64| count(now).saturating_sub(old.map_or(0, count));
    let (tone, state) = match now.connected {
        true => (Tone::Plain, "connected"),
        false => (Tone::Trouble, "away"),
    };
    let row = |[owner, trips, recalls, reconnects, leases, unconfirmed]: [&str; 6]| {
        format!("{owner:<15}{trips:>13}{recalls:>13}{reconnects:>13}{leases:>13}{unconfirmed:>13}")
    };
    let heading = [
        "OWNER",
        "ROUND TRIPS",
        "RECALLS",
        "RECONNECTS",
        "LEASES",
        "UNCONFIRMED",
    ];
    let cells = [
        state,
        &since(|it| it.round_trips).to_string(),
        &since(|it| it.recalls).to_string(),
        &since(|it| it.reconnects).to_string(),
        &now.leases.to_string(),
        &format_size(now.unconfirmed_bytes),
    ];
    [(Tone::Heading, row(heading)), (tone, row(cells))]
}
