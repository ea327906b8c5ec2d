//! A mirror that several readers have open, and that one of them looks after.
//!
//! The reader that has the leases runs the mirror as its writer would, but is given no change: it
//! resyncs, repairs, and serves `jbodadm`. The others observe it under the guard of [`Share`], and
//! keep asking for the leases. Each has a *view*, which ends when it loses the leases or sees a label
//! change. It then opens another, if the [`Baseline`] shows that only readers have been at work.

use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_array::{Baseline, Kind, Mirror, Place, Plan, Survey};
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result, Space, closing};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::name::MemberName;
use super::shared::{BUSY_PAUSE, FAILURE_PAUSE, Share, is_reader};
use super::site::{Site, plan};
use super::{Monitor, Options, Source, Volume, control};

/// However short the timeout, a reader has this long to find the labels at rest.
const LEAST_TIMEOUT: Duration = Duration::from_secs(5);

/// Fails once views have ended one after another for too long. The next call may do better.
fn check_deadline(start: Instant, options: &Options, volume: &impl fmt::Display) -> Result<()> {
    if start.elapsed() < options.timeout.max(LEAST_TIMEOUT) {
        return Ok(());
    }
    Err(Error::Disconnected {
        device: volume.to_string(),
        cause: Arc::new(io::Error::other("its labels keep changing")),
    })
}

/// Opens the mirror for one more reader. A writer that has it is not disturbed.
pub(super) async fn open(members: &[MemberName], options: &Options) -> Result<Volume> {
    let plan = plan(Kind::Mirror, members, options);
    let survey = Survey::await_members(&plan, None, options.start_timeout).await?;
    let survey = survey.accepted().await?;
    let mut opener = Opener {
        baseline: survey.baseline()?,
        sites: members.iter().map(|it| Site::new(it, options)).collect(),
        // Later on, the baseline shows that the members which are there have the content.
        plan: Plan {
            degraded: true,
            ..plan
        },
        options: options.clone(),
    };
    let mut can_lead = true;
    let view = match survey.acquire().await {
        Ok(survey) if survey.is_writable().await => opener.start(survey, true).await?,
        // Its writer would come by another way, and only the labels can show that.
        Ok(survey) => {
            can_lead = false;
            survey.release().await;
            opener.observe().await?
        }
        Err(Error::Busy { holder, .. }) if is_reader(&holder) => opener.observe().await?,
        Err(error) => return Err(error),
    };
    let monitor = Arc::new(Mutex::new(view.volume.monitor()));
    let reader = Arc::new(Reader {
        name: view.volume.device.to_string(),
        view: Mutex::new(Arc::new(view)),
        monitor: monitor.clone(),
        opener: opener.into(),
        end: OnceLock::new(),
        options: options.clone(),
    });
    let task = AbortOnDropHandle::new(tokio::spawn(reader.clone().keep_a_view(can_lead)));
    let device: Device = Arc::new(SharedMirror { reader, task });
    Ok(Volume::new(device, Source::Changing(monitor), Vec::new()))
}

struct View {
    volume: Volume,
    mirror: Arc<Mirror>,
    has_leases: bool,
}

/// Opens views of one content, on whichever members have it by now.
struct Opener {
    baseline: Baseline,
    sites: Vec<Site>,
    plan: Plan,
    options: Options,
}

impl Opener {
    fn fenced(&self) -> Error {
        let device = self.plan.to_string();
        Error::Fenced { device }
    }

    async fn survey(&mut self) -> Result<Survey> {
        loop {
            let survey = Survey::observe(&self.plan).await?;
            let turnover = self.baseline.follow(&survey);
            let names = |sites: &[Site]| Vec::from_iter(sites.iter().map(Site::stored_name));
            let before = names(&self.sites);
            let mut sites = self.sites.clone();
            sites.retain(|site| !turnover.left.contains(&site.stored_name()));
            for name in turnover.joined.iter().flat_map(|it| MemberName::parse(it)) {
                if !names(&sites).contains(&name.to_string()) {
                    sites.push(Site::new(&name, &self.options));
                }
            }
            if sites.is_empty() || names(&sites) == before {
                return match self.baseline.holds_in(&survey)? {
                    true => Ok(survey),
                    false => Err(self.fenced()),
                };
            }
            let place = |site: &Site| Arc::new(site.clone()) as Arc<dyn Place>;
            self.plan.places = sites.iter().map(place).collect();
            self.sites = sites;
        }
    }

    /// Opens a view without leases. It fails as `Fenced` only if the content has changed.
    async fn observe(&mut self) -> Result<View> {
        let start = Instant::now();
        loop {
            self.survey().await?;
            let (share, mut plan) = (Share::new(self.plan.to_string()), self.plan.clone());
            plan.places.clear();
            for site in &self.sites {
                plan.places
                    .push(Arc::new(share.member(site.clone(), false)?));
            }
            let attempt = async {
                let survey = Survey::observe(&plan).await?;
                share.check()?;
                self.start(survey, false).await
            };
            match attempt.await {
                // A label has changed meanwhile, and the next survey says by whom.
                Err(Error::Fenced { .. }) => check_deadline(start, &self.options, &self.plan)?,
                view => return view,
            }
            sleep(BUSY_PAUSE).await;
        }
    }

    async fn start(&self, survey: Survey, has_leases: bool) -> Result<View> {
        if !self.baseline.holds_in(&survey)? {
            return Err(self.fenced());
        }
        let started = jbod_array::start(survey.for_reader(), &self.options.replay_budget).await?;
        let Some(mirror) = started.mirror else {
            return closing(&started.device, Err(self.fenced())).await;
        };
        if has_leases {
            control::serve(&mirror, &self.options);
        }
        let source = Source::Mirror(mirror.clone());
        Ok(View {
            volume: Volume::new(started.device, source, started.trackers),
            mirror,
            has_leases,
        })
    }
}

struct Reader {
    name: String,
    view: Mutex<Arc<View>>,
    /// That of the view. It outlives the reader.
    monitor: Arc<Mutex<Monitor>>,
    opener: tokio::sync::Mutex<Opener>,
    /// Why no view will be opened any more.
    end: OnceLock<Error>,
    options: Options,
}

impl Reader {
    fn view(&self) -> Arc<View> {
        self.view.lock().clone()
    }

    fn switch_to(&self, view: View) {
        *self.monitor.lock() = view.volume.monitor();
        *self.view.lock() = Arc::new(view);
    }

    /// Puts another view in the place of one that has ended, unless that has been done.
    async fn renew(&self, ended: &Arc<View>) -> Result<()> {
        let mut opener = self.opener.lock().await;
        self.end.get().cloned().map_or(Ok(()), Err)?;
        if Arc::ptr_eq(ended, &self.view()) {
            let view = opener.observe().await.inspect_err(|error| {
                if matches!(error, Error::Fenced { .. }) && self.end.set(error.clone()).is_ok() {
                    tracing::error!("{error}");
                }
            });
            self.switch_to(view?);
        }
        Ok(())
    }

    /// Renews a view that has ended, and waits for the leases whenever this reader lacks them.
    async fn keep_a_view(self: Arc<Self>, can_lead: bool) {
        while self.end.get().is_none() {
            let view = self.view();
            if view.has_leases || !can_lead {
                view.mirror.stopped().await;
            }
            let attempt = async {
                if view.mirror.has_stopped() {
                    return self.renew(&view).await;
                }
                // With the content unchanged, a grant fences no writer that has been at work.
                let survey = self.opener.lock().await.survey().await?;
                let survey = survey.acquire().await?;
                let opener = self.opener.lock().await;
                self.switch_to(opener.start(survey, true).await?);
                Ok(())
            };
            match attempt.await {
                Ok(()) => {}
                Err(Error::Busy { holder, .. }) if is_reader(&holder) => sleep(BUSY_PAUSE).await,
                Err(_) => sleep(FAILURE_PAUSE).await,
            }
        }
    }

    async fn ask<T, F>(&self, call: impl Fn(Device) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let start = Instant::now();
        loop {
            let view = self.view();
            match call(view.volume.device()).await {
                Err(Error::Fenced { .. }) => {}
                answer => return answer,
            }
            match self.renew(&view).await {
                Ok(()) => check_deadline(start, &self.options, &self.name)?,
                Err(_) if self.end.get().is_none() && start.elapsed() < self.options.timeout => {
                    sleep(FAILURE_PAUSE).await
                }
                Err(error) => return Err(error),
            }
        }
    }
}

struct SharedMirror {
    reader: Arc<Reader>,
    task: AbortOnDropHandle<()>,
}

impl SharedMirror {
    fn read_only(&self) -> Error {
        let device = self.to_string();
        Error::ReadOnly { device }
    }
}

#[async_trait]
impl BlockDevice for SharedMirror {
    fn size(&self) -> u64 {
        self.reader.view().volume.device.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let read = move |device: Device| async move { device.read(at, len).await };
        self.reader.ask(read).await
    }

    async fn write(&self, _: Address, _: Bytes) -> Result<()> {
        Err(self.read_only())
    }

    async fn discard(&self, _: Extent) -> Result<()> {
        Err(self.read_only())
    }

    async fn flush(&self) -> Result<()> {
        self.reader.end.get().cloned().map_or(Ok(()), Err)
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        let find = move |device: Device| async move { device.next_data(within).await };
        self.reader.ask(find).await
    }

    async fn space(&self) -> Option<Space> {
        self.reader.view().volume.device.space().await
    }

    /// A reader has nothing to lose, so it closes well whatever has happened.
    async fn close(&self) -> Result<()> {
        let device = self.to_string();
        let _ = self.reader.end.set(Error::Closed { device });
        self.task.abort();
        let _no_view_is_being_opened = self.reader.opener.lock().await;
        let _ = self.reader.view().volume.device.close().await;
        Ok(())
    }
}

impl fmt::Display for SharedMirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reader.name)
    }
}
