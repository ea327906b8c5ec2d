//! Notices a client of another edition, and says once in the log which `--edition` would suit it.
//!
//! A client's edition cannot be known for sure, so nothing here changes a reply.

use std::net::SocketAddr;

use jbod_extension::Greeting;
use jbod_protocol::classic::probe::Probe;
use jbod_protocol::classic::{
    BlockId, Candidates, Command, DiskId, Edition, Header, Opcode, Packet,
};

/// The first two bytes of a client with a key.
const TLS_HANDSHAKE: u32 = 0x1603;

/// The misfits that it takes to speak up about a client that is still connected.
const ENOUGH: Misfits = Misfits {
    senseless: 3,
    stray: 8,
};
/// The same for one that has left. Many stop at their first failure.
const ENOUGH_AT_CLOSE: Misfits = Misfits {
    senseless: 1,
    stray: 2,
};

/// So many SIGNs of successive blocks are a client's `SIGNALL`, in the layout that makes them so.
const SIGNS_IN_ORDER: u32 = 32;

/// Counts the requests that a client of some edition would be unlikely to send.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Misfits {
    /// An unknown command, a WRITE with no block, or a MOUNT with other bits set.
    senseless: u64,
    /// Any other with bits that its command does not use. Some real clients do send these.
    stray: u64,
}

impl Misfits {
    fn count(&mut self, edition: Edition, request: &Packet) {
        let fields = edition.fields(request.opcode);
        let (disk, block) = match fields.command() {
            Some(Command::SeekToDisk) => (fields.disk, BlockId(0)),
            Some(Command::SeekToBlock) => (DiskId::default(), fields.block),
            Some(Command::SignBlock) => (fields.disk, fields.block),
            _ => Default::default(),
        };
        let bare = (fields.operation).and_then(|operation| edition.opcode(operation, disk, block));
        let is_stray = bare != Some(request.opcode);
        let is_senseless = match fields.command() {
            Some(Command::Mount) => is_stray,
            Some(Command::WriteBlock) => request.block.is_none(),
            _ => fields.operation.is_none(),
        };
        self.senseless += u64::from(is_senseless);
        self.stray += u64::from(is_stray && !is_senseless);
    }
}

/// The connection as another edition with our header form would read it.
struct Alternative {
    edition: Edition,
    misfits: Misfits,
    /// How many SIGNs of successive blocks have just come, and the block that would follow them.
    signs: (u32, Option<(DiskId, BlockId)>),
}

impl Alternative {
    fn count(&mut self, request: &Packet) {
        self.misfits.count(self.edition, request);
        let fields = self.edition.fields(request.opcode);
        let is_sign = fields.command() == Some(Command::SignBlock);
        let is_next = self.signs.1 == Some((fields.disk, fields.block));
        let next = fields.block.next().filter(|_| is_sign);
        let run = if is_sign && is_next { self.signs.0 } else { 0 };
        self.signs = (run + 1, next.map(|block| (fields.disk, block)));
    }
}

/// Watches one connection. Dropping it gives the last verdict.
pub(crate) struct MismatchDetector {
    edition: Edition,
    peer: SocketAddr,
    own: Misfits,
    others: Vec<Alternative>,
    has_request: bool,
    has_failure: bool,
    has_warned: bool,
}

impl MismatchDetector {
    pub(crate) fn new(edition: Edition, peer: SocketAddr) -> Self {
        let others = Edition::ALL.iter().copied();
        let others = others.filter(|&other| other != edition && other.header() == edition.header());
        Self {
            edition,
            peer,
            own: Misfits::default(),
            others: others
                .map(|edition| Alternative {
                    edition,
                    misfits: Misfits::default(),
                    signs: (0, None),
                })
                .collect(),
            has_request: false,
            has_failure: false,
            has_warned: false,
        }
    }

    pub(crate) fn observe(&mut self, request: &Packet, reply: &Packet) {
        if self.has_warned {
            return;
        }
        let is_first = !std::mem::replace(&mut self.has_request, true);
        match Probe::parse(request.opcode) {
            Some(Probe::Mismatch(needed)) => {
                return self.warn("asks for", Candidates::matching(|&it| it == needed));
            }
            Some(_) => return,
            None => {}
        }
        let opens_extension = match self.edition.header() {
            Header::Short => {
                let begins_tls = request.opcode.0 >> 16 == TLS_HANDSHAKE;
                is_first && (begins_tls || request.opcode == cut_short(&Greeting::opener()))
            }
            _ => request.opcode == Greeting::opener().opcode,
        };
        if opens_extension {
            let needed = Candidates::matching(|&it| it == Edition::A);
            return self.warn("opens a volume, which needs", needed);
        }
        // Reserved bits to the short header, these are the packet's length in the long one.
        let has_length = matches!(request.opcode.0 >> 16, 8 | 264);
        if is_first && self.edition.header() == Header::Short && has_length {
            return self.warn_of_other_header();
        }
        self.has_failure |= reply.failed;
        self.own.count(self.edition, request);
        self.others
            .iter_mut()
            .for_each(|other| other.count(request));
        if let Some(signer) = self.others.iter().find(|it| it.signs.0 >= SIGNS_IN_ORDER) {
            let likely = Candidates::matching(|&edition| edition == signer.edition);
            return self.warn("seems to speak", likely);
        }
        self.judge(ENOUGH);
    }

    /// Takes note of bytes that are no packet. They begin with `length`.
    pub(crate) fn observe_bad_length(&mut self, length: u16) {
        // Those bytes of a short header hold 14 reserved bits and the top of a field.
        if !self.has_request && length < 4 {
            self.warn_of_other_header();
        }
    }

    fn judge(&mut self, enough: Misfits) {
        let Some(best) = self.others.iter().map(|other| other.misfits).min() else {
            return;
        };
        let explains_failures = self.has_failure
            && self.own.senseless >= enough.senseless
            && self.own.senseless > 4 * best.senseless;
        // D and E mix up only disks and blocks: no command fails, and the data is misplaced.
        let explains_strays = self.own.stray >= enough.stray && best == Misfits::default();
        if explains_failures || explains_strays {
            let likely = Candidates::matching(|&edition| {
                (self.others.iter()).any(|other| (other.edition, other.misfits) == (edition, best))
            });
            self.warn("seems to speak", likely);
        }
    }

    fn warn_of_other_header(&mut self) {
        let likely = Candidates::matching(|other| other.header() != self.edition.header());
        self.warn("sends the packet header of", likely);
    }

    fn warn(&mut self, finding: &str, editions: Candidates) {
        if editions.as_slice() == [self.edition] || std::mem::replace(&mut self.has_warned, true) {
            return;
        }
        tracing::warn!(
            "the client at {} port {} {finding} edition {editions}, and this server speaks {}; \
             start it with --edition {}",
            self.peer.ip(),
            self.peer.port(),
            self.edition,
            editions.to_string().to_lowercase(),
        );
    }
}

impl Drop for MismatchDetector {
    fn drop(&mut self) {
        self.judge(ENOUGH_AT_CLOSE);
    }
}

/// The opcode that the short header finds at the start of a request with the long one.
fn cut_short(request: &Packet) -> Opcode {
    Opcode(8 << 16 | request.opcode.0 >> 16)
}
