//! The vendor's device as one client sees it: a mount and a position, exactly as it defines them.

use std::time::Duration;

use bytes::Bytes;
use jbod_protocol::classic::{BLOCK_SIZE, Block, BlockId, Command, DiskId, Packet, signature};

use crate::lease::LeaseRequest;
use crate::{Enclosure, Error, Geometry, Writer};

/// Short, because the vendor's clients expect a refusal at once.
const PATIENCE: Duration = Duration::from_millis(300);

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
    mount: Option<Mount>,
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
    /// An unmounted session. While it is mounted, others are told that `holder` has the disks.
    pub fn new(enclosure: Enclosure, holder: impl Into<String>) -> Self {
        Self {
            enclosure,
            holder: holder.into(),
            mount: None,
        }
    }

    /// Whether a MOUNT is in force.
    pub fn is_mounted(&self) -> bool {
        self.mount.is_some()
    }

    /// Carries out a request, and returns its reply.
    pub async fn execute(&mut self, request: &Packet) -> Packet {
        let Some(command) = request.opcode.command() else {
            return Packet::failure(request.opcode);
        };
        match self.run(command, request).await {
            Ok(block) => return Packet::success(request.opcode, block),
            Err(Refusal::Misuse) => {}
            Err(Refusal::NotClassic) => tracing::warn!(
                "{command} refused: the classic protocol needs {}, and these are {}; \
                 start the server without --disks and --disk-size",
                Geometry::CLASSIC,
                self.enclosure.geometry()
            ),
            Err(Refusal::Enclosure(error)) => tracing::warn!("{command} failed: {error}"),
        }
        Packet::failure(request.opcode)
    }

    async fn run(&mut self, command: Command, request: &Packet) -> Result<Option<Block>, Refusal> {
        let (disk, block) = (request.opcode.disk(), request.opcode.block());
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
                let content = request.block.as_ref().ok_or(Refusal::Misuse)?;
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
            handover_timeout: PATIENCE,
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
