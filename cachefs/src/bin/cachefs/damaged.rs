//! `cachefs damaged`: from a volume's lost bytes to the paths of files.

use anyhow::{Context, bail};
use jbod_cli::{one_line, say};
use jbod_device::{Address, Extent};
use jbod_enclosure::{format_size, parse_size};
use jbod_volume::{Flags, VolumeName};

#[derive(clap::Args)]
#[command(after_help = "\
It reads all the volume's data, unless --at says what is lost. Paths start at the top of the
mount. It changes nothing, and exits with 0 if no file and no metadata is affected.

Examples:
  cachefs damaged local:./volume
  cachefs damaged jbod://127.0.0.1 --at 25247744:8K")]
pub struct Arguments {
    /// jbod://HOST[:PORT], local:DIR, nbd://HOST[:PORT][/EXPORT], linear:A,B, mirror:A,B or
    /// pool:POOL/NAME[@SNAPSHOT]
    volume: String,
    /// Look up these bytes of the volume, as `jbodadm scrub` reports them
    #[arg(long, value_name = "ADDRESS[:SIZE],...", value_delimiter = ',', value_parser = parse_extent)]
    at: Vec<Extent>,
    #[command(flatten)]
    flags: Flags,
}

fn parse_extent(text: &str) -> anyhow::Result<Extent> {
    let (address, size) = text.split_once(':').unwrap_or((text, "1"));
    let address = address
        .parse()
        .ok()
        .context("write it like 8192 or 8192:4K")?;
    Ok(Extent::new(Address(address), parse_size(size)?))
}

impl Arguments {
    pub async fn run(self) -> anyhow::Result<()> {
        let name: VolumeName = self.volume.parse()?;
        let lost = Some(&self.at[..]).filter(|at| !at.is_empty());
        let damage = cachefs::find_damage(&name, &self.flags.options()?, lost).await?;
        for line in damage.files.iter().flat_map(|file| file.describe()) {
            say(one_line(line))?;
        }
        let files = damage.files.len();
        if damage.needs_repair {
            bail!(
                "{name}: metadata is damaged, and files affected: {files}; unmount, run `cachefs \
                 fsck --repair` on it, and restore those from a backup"
            );
        }
        if files > 0 {
            bail!("{name}: files affected: {files}; copy each back from a backup, or delete it");
        }
        Ok(match damage.bytes {
            1.. if lost.is_none() => say(format_args!(
                "{name}: no file is affected; `jbodadm scrub --accept-loss` clears the {} of \
                 damage in unused space",
                format_size(damage.bytes)
            )),
            _ => say(format_args!("{name}: no file is affected")),
        }?)
    }
}
