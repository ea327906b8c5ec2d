//! Every stack that a name can open keeps the contract of `BlockDevice`, bare and under each cache.

use std::future::pending;
use std::sync::Arc;

use buffer_cache::{Budget, Policy, Pool};
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::testing::{MemoryDevice, contract};
use jbod_device::{Address, Device, Error};
use jbod_enclosure::{Enclosure, Geometry};
use jbod_volume::{CreateOptions, Options, VolumeName};
use tempfile::TempDir;
use tokio::net::TcpListener;

const SIZE: u64 = 64 << 20;

async fn listen(scheme: &str) -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let name = format!("{scheme}://{}", listener.local_addr().unwrap());
    (listener, name)
}

/// Makes a blank volume of `form`, in which `J` is a server, `N` an NBD export and `L` a directory.
async fn create(form: &str) -> (VolumeName, TempDir) {
    let (directory, mut name) = (TempDir::new().unwrap(), String::new());
    for (index, letter) in form.chars().enumerate() {
        name += &match letter {
            'J' => {
                let (listener, name) = listen("jbod").await;
                let disks = Enclosure::scratch(Geometry::new(4, SIZE / 4).unwrap());
                tokio::spawn(jbod_server::run(
                    listener,
                    disks,
                    Default::default(),
                    pending::<()>(),
                ));
                name
            }
            'N' => {
                let ((listener, name), disk) = (listen("nbd").await, MemoryDevice::new(SIZE));
                tokio::spawn(jbod_nbd::run(
                    listener,
                    Arc::new(disk),
                    Default::default(),
                    pending(),
                ));
                name
            }
            'L' => format!("local:{}/{index}", directory.path().display()),
            other => other.into(),
        };
    }
    let (name, mut wanted) = (name.parse().unwrap(), CreateOptions::default());
    wanted.size = form.contains('L').then_some(SIZE);
    jbod_volume::create(&name, &wanted, &Options::default())
        .await
        .unwrap();
    (name, directory)
}

async fn open(name: &VolumeName, read_only: bool) -> Device {
    let mut options = Options::default();
    options.read_only = read_only;
    jbod_volume::open(name, &options).await.unwrap().device()
}

/// The writer keeps all of the contract, and a reader then sees what it left and changes nothing.
async fn check(form: &str) {
    let (name, _directory) = create(form).await;
    let writer = open(&name, false).await;
    contract::check_open(&writer).await;
    writer.write(Address(5000), "left".into()).await.unwrap();
    contract::check_close(&writer).await;

    let reader = open(&name, true).await;
    assert_eq!(reader.read(Address(4999), 6).await.unwrap(), "\0left\0");
    let written = reader.write(Address(0), "x".into()).await;
    assert!(
        matches!(written, Err(Error::ReadOnly { .. })),
        "{written:?}"
    );
    contract::check_bounds(&reader).await;
    contract::check_close(&reader).await;
}

#[tokio::test]
async fn a_directory() {
    check("L").await;
}

#[tokio::test]
async fn a_server() {
    check("J").await;
}

#[tokio::test]
async fn an_nbd_export() {
    check("N").await;
}

#[tokio::test]
async fn a_linear_array() {
    check("linear:J,L").await;
    check("linear:N,N").await;
}

#[tokio::test]
async fn a_mirror() {
    check("mirror:L,J,N").await;
}

#[tokio::test]
async fn each_view_of_a_cache_of_any_size_and_mode() {
    for (bytes, write_back) in [
        (0, false),
        (1 << 20, false),
        (1 << 20, true),
        (64 << 20, true),
    ] {
        for view in [CachedDevice::metadata, CachedDevice::content] {
            let (name, _directory) = create("J").await;
            let memory = Pool::new(Budget::Bytes(bytes), Policy::default());
            let options = CacheOptions::default().with_write_back(write_back);
            let device = view(&CachedDevice::new(
                open(&name, false).await,
                &memory,
                options,
            ));
            contract::check_open(&device).await;
            contract::check_close(&device).await;
        }
    }
}
