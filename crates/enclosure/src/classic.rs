//! The vendor's device as one client sees it: a mount, a position and, in some editions, a
//! permission to write, exactly as it defines them.

use std::time::Duration;

use bytes::Bytes;
use jbod_protocol::classic::{
    BLOCK_SIZE, Block, BlockId, Command, DiskId, Edition, Fields, Operation, Packet, signature,
};

use crate::lease::LeaseRequest;
use crate::{Enclosure, Error, Geometry, Writer};

/// How long a MOUNT waits for another writer to leave. Short, because the vendor's clients expect
/// a refusal at once.
const MOUNT_TIMEOUT: Duration = Duration::from_millis(300);

/// One client's view of an enclosure through the classic commands. Its mount ends when it is dropped.
///
/// ```
/// use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
/// use jbod_protocol::classic::{Command, Packet};
///
/// # #[tokio::main] async fn main() {
/// let mut session = ClassicSession::new(Enclosure::scratch(Geometry::CLASSIC), "an example");
/// assert!(session.execute(&Packet::write([7; 256])).await.failed);
/// assert!(!session.execute(&Packet::request(Command::Mount)).await.failed);
/// assert!(!session.execute(&Packet::write([7; 256])).await.failed);
/// # }
/// ```
pub struct ClassicSession {
    enclosure: Enclosure,
    holder: String,
    edition: Edition,
    mount: Option<Mount>,
    /// Always set in an edition that has no grant.
    may_write: bool,
}

struct Mount {
    writer: Writer,
    disk: DiskId,
    /// `None` past the last block: the position does not roll over to the next disk.
    block: Option<BlockId>,
}

impl Mount {
    /// Returns the position and moves on. It moves even if the disk then fails, or the requests
    /// that a client has already pipelined would reach the wrong blocks.
    fn advance(&mut self) -> Result<u64, Refusal> {
        let block = self.block.ok_or(Refusal::Misuse)?;
        self.block = block.next();
        Ok(self.disk.address_of(block))
    }
}

/// The wire has one code for all of these, so the log tells the ones that a client cannot guess.
enum Refusal {
    Misuse,
    NotClassic,
    Enclosure(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Enclosure(error)
    }
}

impl ClassicSession {
    /// An unmounted session in edition A. While it is mounted, others are told that `holder` has
    /// the disks.
    pub fn new(enclosure: Enclosure, holder: impl Into<String>) -> Self {
        Self {
            enclosure,
            holder: holder.into(),
            edition: Edition::A,
            mount: None,
            may_write: true,
        }
    }

    /// The same in another edition. If that has a permission to write, it starts revoked.
    #[must_use]
    pub fn with_edition(self, edition: Edition) -> Self {
        Self {
            edition,
            may_write: !edition.operations().contains(&Operation::Grant),
            ..self
        }
    }

    /// Whether a MOUNT is in force.
    pub fn is_mounted(&self) -> bool {
        self.mount.is_some()
    }

    /// Carries out a request, and returns its reply.
    pub async fn execute(&mut self, request: &Packet) -> Packet {
        let fields = self.edition.fields(request.opcode);
        let outcome = match fields.operation {
            Some(Operation::Device(command)) => {
                let outcome = self.run(command, fields, request.block.as_ref()).await;
                outcome.inspect_err(|refusal| self.log(command, refusal))
            }
            Some(Operation::Grant) => self.set_permission(true),
            Some(Operation::Revoke) => self.set_permission(false),
            _ => Err(Refusal::Misuse),
        };
        let has_block = fields.command().is_some_and(Command::replies_with_block);
        Packet {
            opcode: request.opcode,
            failed: outcome.is_err(),
            block: outcome.unwrap_or_else(|_| has_block.then_some([0; BLOCK_SIZE])),
        }
    }

    fn log(&self, command: Command, refusal: &Refusal) {
        match refusal {
            Refusal::Misuse => {}
            Refusal::NotClassic => tracing::warn!(
                "{command} refused: the classic protocol needs {}, and these are {}; \
                 start the server without --disks and --disk-size, on other disks than these",
                Geometry::CLASSIC,
                self.enclosure.geometry()
            ),
            Refusal::Enclosure(error) => tracing::warn!("{command} failed: {error}"),
        }
    }

    fn set_permission(&mut self, granted: bool) -> Result<Option<Block>, Refusal> {
        let changes = std::mem::replace(&mut self.may_write, granted) != granted;
        changes.then_some(None).ok_or(Refusal::Misuse)
    }

    async fn run(
        &mut self,
        command: Command,
        Fields { disk, block, .. }: Fields,
        content: Option<&Block>,
    ) -> Result<Option<Block>, Refusal> {
        let is_classic = self.enclosure.geometry() == Geometry::CLASSIC;
        match (command, &mut self.mount) {
            (Command::Mount | Command::SignBlock, _) if !is_classic => {
                return Err(Refusal::NotClassic);
            }
            (Command::SignBlock, _) => {
                let content = self
                    .enclosure
                    .read(disk.address_of(block), BLOCK_SIZE)
                    .await?;
                return Ok(Some(signature(disk, block, &to_block(&content))));
            }
            (Command::Mount, None) => self.mount = Some(self.start_mount().await?),
            (Command::Mount, Some(_)) | (_, None) => return Err(Refusal::Misuse),
            (Command::Unmount, Some(mount)) => {
                let outcome = mount.writer.release().await;
                self.mount = None;
                outcome?;
            }
            (Command::SeekToDisk, Some(mount)) => {
                (mount.disk, mount.block) = (disk, Some(BlockId(0)))
            }
            (Command::SeekToBlock, Some(mount)) => mount.block = Some(block),
            (Command::ReadBlock, Some(mount)) => {
                let at = mount.advance()?;
                return Ok(Some(to_block(&mount.writer.read(at, BLOCK_SIZE).await?)));
            }
            (Command::WriteBlock, Some(mount)) => {
                let content = content.filter(|_| self.may_write).ok_or(Refusal::Misuse)?;
                let at = mount.advance()?;
                mount
                    .writer
                    .write(at, Bytes::copy_from_slice(content))
                    .await?;
            }
        }
        Ok(None)
    }

    async fn start_mount(&self) -> Result<Mount, Error> {
        // Classic clients send no heartbeats, so silence must not cost them the disks.
        let request = LeaseRequest {
            holder: &self.holder,
            resume: None,
            lease: None,
            handover_timeout: MOUNT_TIMEOUT,
        };
        let writer = self.enclosure.grant(request).await?;
        if !self.enclosure.is_persistent() {
            writer.discard(0, Geometry::CLASSIC.size()).await?;
        }
        Ok(Mount {
            writer,
            disk: DiskId::default(),
            block: Some(BlockId(0)),
        })
    }
}

fn to_block(content: &[u8]) -> Block {
    content
        .try_into()
        .expect("a read gives the length asked for")
}
