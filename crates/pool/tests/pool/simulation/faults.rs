//! What a schedule does to the members, to the network and to the process.
//!
//! Faults that pass may strike any number of members. Losses and damage strike only while no more
//! than M members in all have had faults since the pool was last whole.

use std::time::Duration;

use tokio::time::sleep;

use super::schedule::Schedule;
use crate::disk::PAGE;
use crate::process::{Fuse, Request};
use crate::server::Server;
use crate::{LABELS, millis};

impl Schedule {
    fn a_while(&mut self) -> Duration {
        let longest = [5, 5, 50, 50, 50, 500, 500, 8000, 8000, 50_000][self.random.usize(..10)];
        millis(self.random.u64(..longest))
    }

    /// Does something to a server in a moment, and undoes it a while later.
    fn afflict(&mut self, member: char, begin: fn(&Server), end: fn(&Server)) {
        let (delay, length) = (millis(self.random.u64(..15)), self.a_while());
        let server = self.rig.server(member).clone();
        self.faults.spawn(async move {
            sleep(delay).await;
            tracing::debug!("{}: a fault begins", server.name);
            begin(&server);
            sleep(length).await;
            tracing::debug!("{}: a fault ends", server.name);
            end(&server);
        });
    }

    pub fn start_fault(&mut self) {
        let member = self.choose(self.members.clone()).unwrap();
        let is_bearable = {
            let oracle = self.oracle.lock();
            oracle.faulty.len() + usize::from(!oracle.faulty.contains(&member)) <= oracle.parity
        };
        // Damage may have struck a record that is then flushed without this member.
        let may_overwhelm = self.damaged.is_empty() && self.random.u8(..3) == 0;
        if self.random.u8(..8) == 0 {
            return self.afflict(member, |s| s.state().slow += 1, |s| s.state().slow -= 1);
        } else if !is_bearable && !may_overwhelm {
            return;
        }
        self.oracle.lock().faulty.insert(member);
        let fault = self.random.u8(..if is_bearable { 16 } else { 9 });
        tracing::debug!(fault, %member, is_bearable);
        match fault {
            0..4 => self.afflict(member, Server::kill, Server::start),
            4 => self.afflict(member, Server::stop, Server::start),
            5..7 => self.afflict(
                member,
                |s| s.state().cut_off += 1,
                |s| s.state().cut_off -= 1,
            ),
            7 => self.afflict(member, |s| s.state().full += 1, |s| s.state().full -= 1),
            8 if may_overwhelm => {
                for member in self.members.clone() {
                    self.oracle.lock().faulty.insert(member);
                    self.afflict(member, Server::kill, Server::start);
                }
            }
            8 => self.rig.server(member).cut_power(),
            9..12 if self.spares.len() > self.lost.len() + 1 => {
                self.oracle.lock().count("loss");
                self.lost.insert(member);
                self.rig.server(member).kill();
            }
            _ => self.damage(member),
        }
    }

    fn damage(&mut self, member: char) {
        let hits_label = self.random.u8(..6) == 0;
        let mut pages = match hits_label {
            true => LABELS.map(|at| at / PAGE).into(),
            false => self.rig.lane_pages(member),
        };
        self.random.shuffle(&mut pages);
        pages.truncate([1, 1, 4, 30][self.random.usize(..4)]);
        let disk = &mut self.rig.server(member).state().disk;
        for page in pages {
            tracing::debug!("{member}: damage at {:#x}", page * PAGE);
            match self.random.u8(..4) {
                0 => drop(disk.set(page, None)),
                1 => disk.flip(page * PAGE + self.random.u64(..PAGE)),
                2 => disk.flip(page * PAGE + self.random.u64(..100)),
                _ => drop(disk.unreadable.insert(page)),
            }
        }
        *self.damaged.entry(member).or_default() |= hits_label;
        self.oracle.lock().count("damage");
    }

    /// Has the process die at a request soon to come, often amid a change of labels or of room.
    pub fn light_fuse(&mut self) {
        let kinds = [Request::WriteLabel, Request::Discard, Request::Flush];
        let after = kinds.get(self.random.usize(..5)).copied();
        let most = [4, 16, 80][self.random.usize(..3)];
        let requests = self.random.u32(..most);
        self.rig.process.set_fuse(Some(Fuse { after, requests }));
    }

    /// Ends a process, and makes ready for the next.
    pub async fn bury(&mut self) {
        self.rig.crash();
        self.oracle.lock().crash();
        self.oracle.lock().count("crash");
        // Meanwhile some of its last requests arrive.
        let delay = [0, 0, 1, 2, 50][self.random.usize(..5)];
        if delay > 0 {
            sleep(millis(delay)).await;
        }
        let odds = [0.0, 0.5, 1.0, 1.0][self.random.usize(..4)];
        tracing::debug!("the process has died; servers lose power at odds of {odds}");
        for server in &self.rig.servers {
            if self.random.f64() < odds {
                server.cut_power();
            }
        }
        while self.random.u8(..4) == 0 {
            self.start_fault();
        }
        if self.random.u8(..4) == 0 {
            self.light_fuse();
        }
    }
}
