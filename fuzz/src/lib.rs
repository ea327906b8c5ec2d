//! What the fuzz targets share: a runtime on which waiting costs no time, and scripted peers.

use std::net::SocketAddr;
use std::time::Duration;

use jbod_device::Connector;
use jbod_member::{Options, Role};
use jbod_protocol::classic::{Command, Edition, Header, Opcode, Packet, signature};
use mdadm_client::{Address, Device, Extent};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// Runs `work` on a paused clock, and panics if it waits for ever.
pub fn run<T>(work: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().start_paused(true).build().unwrap();
    runtime.block_on(async {
        tokio::spawn(creep());
        let hour = Duration::from_secs(3600);
        tokio::time::timeout(hour, work).await.expect("it hangs")
    })
}

/// A paused clock jumps to the next timer even while bytes are on their way. Near timers keep it
/// from reaching a deadline first.
async fn creep() {
    for _ in 0..2000 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

/// A loopback listener with nobody waiting. Each of the two `slot`s keeps its port between inputs.
pub fn listen(slot: usize) -> (TcpListener, SocketAddr) {
    let bind = || std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    static LISTENERS: std::sync::OnceLock<[std::net::TcpListener; 2]> = std::sync::OnceLock::new();
    let listener = LISTENERS.get_or_init(|| [bind(), bind()])[slot]
        .try_clone()
        .unwrap();
    listener.set_nonblocking(true).unwrap();
    while listener.accept().is_ok() {}
    let address = listener.local_addr().unwrap();
    (TcpListener::from_std(listener).unwrap(), address)
}

/// Sends `bytes` to a server, and reads until it hangs up.
pub async fn tell(address: SocketAddr, bytes: &[u8]) {
    let mut stream = TcpStream::connect(address).await.unwrap();
    stream.set_zero_linger().unwrap();
    let (mut source, mut sink) = stream.split();
    let send = async { sink.write_all(bytes).await.and(sink.shutdown().await) };
    let mut nowhere = tokio::io::sink();
    let _ = tokio::join!(send, tokio::io::copy(&mut source, &mut nowhere));
}

/// Uses the connector that `new` makes against a server that gives `speeches`.
pub fn talk_to<C: Connector>(
    writes: bool,
    speeches: Vec<Vec<u8>>,
    new: fn(&str, &Options) -> mdadm_client::Result<C>,
) {
    let options = Options {
        role: if writes { Role::Writer } else { Role::Observer },
        ..Options::default()
    };
    run(async {
        let connector = new(&answer(speeches).to_string(), &options).unwrap();
        if let Ok(device) = connector.connect().await {
            exercise(device).await;
        }
    });
}

/// Serves one client: the first of `speeches` at once, and each other when the client has spoken.
/// It goes on if the client connects again.
pub fn answer(speeches: Vec<Vec<u8>>) -> SocketAddr {
    let (listener, address) = listen(0);
    tokio::spawn(async move {
        let (mut stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let mut heard = vec![0; 1 << 14];
        for speech in speeches {
            stream.write_all(&speech).await?;
            tokio::time::sleep(Duration::from_millis(1)).await;
            if stream.read(&mut heard).await? == 0 {
                stream.set_zero_linger()?;
                stream = listener.accept().await?.0;
                stream.set_nodelay(true)?;
                let _request = stream.read(&mut heard).await?;
            }
        }
        stream.set_zero_linger()
    });
    address
}

/// The edition that a byte of input picks.
pub fn edition(byte: u8) -> Edition {
    Edition::ALL[usize::from(byte) % Edition::ALL.len()]
}

/// What a server of `edition` answers to each of the two rounds of probes.
pub fn probe_replies(edition: Edition) -> [Vec<u8>; 2] {
    let rounds: [&[u32]; 2] = match edition.header() {
        Header::Short => [&[0x0008_fc3f], &[0x0000_803f]],
        _ => [&[0xfc3f_c03f], &[0xfc01_803f, 0xfc0f_c006]],
    };
    rounds.map(|round| {
        let mut wire = Vec::new();
        for opcode in round.iter().copied().map(Opcode) {
            let fields = edition.fields(opcode);
            let signs = fields.command() == Some(Command::SignBlock);
            let block = signs.then(|| signature(fields.disk, fields.block, &[0; 256]));
            let reply = Packet {
                opcode,
                failed: !signs,
                block,
            };
            edition.put(&reply, &mut wire);
        }
        wire
    })
}

/// The first few of `good`, then parts of `input`. Its first byte says how many, and each part
/// follows its length.
pub fn script(good: &[Vec<u8>], input: &[u8]) -> Vec<Vec<u8>> {
    let mut rest = input;
    let kept = rest.split_off_first().map_or(0, |&count| count.into());
    let mut parts = good[..good.len().min(kept)].to_vec();
    while let Some(&len) = rest.split_off_first() {
        let part = rest.split_off(..rest.len().min(len.into()));
        parts.extend(part.map(<[u8]>::to_vec));
    }
    parts
}

/// Makes every kind of call. Any may fail, but none may break the contract of a device.
pub async fn exercise(device: Device) {
    let (at, len) = (
        Address(device.size().min(100)),
        device.size().min(106).saturating_sub(100),
    );
    if let Ok(data) = device.read(at, len as usize).await {
        assert_eq!(data.len() as u64, len);
    }
    let within = Extent::new(Address(0), device.size().min(1 << 20));
    if let Ok(Some(run)) = device.next_data(within).await {
        assert!(run.len > 0 && run.end() <= within.end());
    }
    let _ = device.write(at, vec![1; len as usize].into()).await;
    let _ = device.discard(Extent::new(at, len)).await;
    let _ = device.close().await;
}

/// Reads `input` as edits, each of a part's number, an offset in that part, and a byte.
pub fn edits(input: &[u8]) -> impl Iterator<Item = (usize, usize, u8)> {
    (input.as_chunks().0.iter())
        .map(|&[part, low, high, byte]| (part.into(), u16::from_le_bytes([low, high]).into(), byte))
}

/// A device in memory of `size` bytes, which starts with `bytes`.
pub async fn device_of(bytes: Vec<u8>, size: u64) -> Device {
    let device: Device = std::sync::Arc::new(jbod_device::testing::MemoryDevice::new(size));
    device.write(Address(0), bytes.into()).await.unwrap();
    device
}
