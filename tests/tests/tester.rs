//! `tester`, against a real server and against its embedded device.

#[path = "../examples/make-traces/generator.rs"]
mod generator;

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use jbod_tests::{
    Process, Server, cannot_run, fails, program, reference_dir, repository, succeeds,
};
use tempfile::NamedTempFile;

fn traces() -> PathBuf {
    repository().join("traces")
}

fn tester(trace: impl AsRef<Path>, flags: &str) -> Command {
    let mut command = program("tester");
    command.arg("-w").arg(trace.as_ref());
    command.args(flags.split_whitespace());
    command
}

fn trace_file(text: &str) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    file
}

/// Replays a trace that must print its expected output, and returns the cost and the hit rate.
fn replay(folder: &Path, name: &str, flags: &str) -> (u64, String) {
    let mut command = tester(folder.join(format!("{name}-input")), flags);
    let output = command.output().unwrap();
    let report = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{name} {flags}: {report}");
    let expected = fs::read(folder.join(format!("{name}-expected-output"))).unwrap();
    assert!(output.stdout == expected, "{name} {flags}: wrong output");
    let figures = report.strip_prefix("Cost: ").unwrap();
    let (cost, rate) = figures.split_once("\nHit rate: ").unwrap();
    (cost.parse().unwrap(), rate.to_owned())
}

#[test]
fn the_vendors_traces_print_their_signatures_at_no_needless_cost() {
    let Some(folder) = reference_dir().map(|dir| dir.join("traces")) else {
        return;
    };
    let server = Server::start(["-v"]);
    for (cache, most, expected_rate) in [
        ("", 18_948_200, " -nan%\n"),
        ("-s 1024", 17_524_150, " 22.6%\n"),
        ("-s 4096", 12_052_550, " 91.7%\n"),
        ("-s 4096 --write-back", 899_999, " 91.7%\n"),
    ] {
        let flags = format!("--server {} {cache}", server.address);
        replay(&folder, "linear", &flags);
        let (cost, rate) = replay(&folder, "random", &flags);
        assert!(cost <= most, "{cache}: {cost}");
        assert_eq!(rate, expected_rate, "{cache}");
        replay(&folder, "simple", &flags);
    }
}

#[test]
fn the_shipped_traces_are_what_the_generator_makes() {
    for (name, content) in generator::files() {
        let same = fs::read(traces().join(&name)).unwrap() == content;
        assert!(same, "{name}: run `cargo run --example make-traces`");
    }
}

#[test]
fn the_shipped_traces_print_their_signatures() {
    replay(&traces(), "simple", "--local");
    replay(
        &traces(),
        "linear",
        "--local -s 2 --policy s3-fifo --write-back",
    );
    replay(
        &traces(),
        "random",
        "--local -s 512 --policy fbr --write-back",
    );
}

#[test]
fn pipelining_changes_neither_cost_nor_hits() {
    let run = |flags| replay(&traces(), "linear", flags);
    assert_eq!(run("--local -s 16"), run("--local -s 16 --no-pipeline"));
}

#[test]
fn the_self_checks_pass_under_their_classic_names() {
    let mut names = vec!["mount_unmount".to_owned()];
    for verb in ["read", "write"] {
        let cases =
            "before_mount invalid_parameters within_block across_blocks three_blocks across_disks";
        names.extend(cases.split(' ').map(|case| format!("{verb}_{case}")));
    }
    let lines = names.iter().map(|n| format!("running test_{n}: passed\n"));
    let output = succeeds(&mut program("tester"));
    assert!(output.starts_with(&lines.collect::<String>()), "{output}");
    assert!(output.contains("running test_cache_"));
}

#[test]
fn writes_before_a_failing_line_reach_the_server() {
    let server = Server::start([""; 0]);
    let flags = format!("--server {} -s 4096 --write-back", server.address);
    let whole = fs::read_to_string(traces().join("simple-input")).unwrap();
    let broken = trace_file(&whole.replace("SIGNALL", "SIGN"));
    assert!(fails(&mut tester(&broken, &flags)).contains("\"SIGN\": not a command"));
    let signing = trace_file("SIGNALL");
    let signatures = succeeds(&mut tester(&signing, &flags));
    let expected = fs::read_to_string(traces().join("simple-expected-output")).unwrap();
    assert!(signatures == expected);
}

#[test]
fn a_server_is_reached_by_its_name_or_its_ipv6_address() {
    let trace = trace_file("MOUNT\nUNMOUNT\n");
    for (listen, hosts) in [
        ("127.0.0.1", ["localhost", "JBOD://LocalHost"]),
        ("::1", ["[::1]", "jbod://[0:0::1]"]),
    ] {
        if TcpListener::bind((listen, 0)).is_err() {
            cannot_run("this machine has no IPv6");
            continue;
        }
        let mut server = Process::start(program("jbod_server").args(["--listen", listen, "-p0"]));
        server.wait_for_log("...");
        let log = server.log();
        let port = log
            .split_once("on port ")
            .unwrap()
            .1
            .split_once('.')
            .unwrap()
            .0;
        for host in hosts {
            succeeds(&mut tester(&trace, &format!("--server {host}:{port}/")));
        }
        let volume = format!("{}:{port}/", hosts[1]);
        assert!(succeeds(program("jbodadm").args(["status", &volume])).contains("1 MiB"));
    }
}

#[test]
fn each_mistake_gets_one_line_with_the_way_out() {
    let vacant = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let (simple, empty) = (traces().join("simple-input"), trace_file(""));
    let absent = format!("--server {vacant}");
    for (trace, flags, words) in [
        (
            &*simple,
            &*absent,
            "start a server there with `jbod_server -p ",
        ),
        (&simple, "--local -s 1", "choose 2 to 4096"),
        (&simple, "--local -s 4097", "choose 2 to 4096"),
        (&simple, "--local --policy arc", "use lru, fifo"),
        (&simple, "--server 127.0.0.1:x", "HOST:PORT"),
        (&simple, "--local --write-back", "add -s"),
        (empty.path(), "--local", "the trace is empty"),
        (Path::new("/dev/zero"), "--local", "line 1 is longer"),
        (Path::new("no such file"), "--local", "check the path"),
        (Path::new("/"), "--local", "name a whole text file"),
        (&simple, "--server 3333", "HOST:PORT"),
        (&simple, "--local --timeout 0", "above zero"),
    ] {
        let message = fails(&mut tester(trace, flags));
        assert!(message.contains(words), "{message}");
        assert_eq!(message.lines().count(), 1, "{message}");
    }
}

#[test]
fn output_into_a_closed_pipe_ends_quietly() {
    for mut command in [
        program("tester"),
        tester(traces().join("simple-input"), "--local"),
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = command.stdout(writer).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
}
