//! What timers rely on: `--check` on every kind of volume, and `backup --keep`.

use crate::{MIB, Machine};

#[test]
fn check_fails_while_a_member_is_away_and_names_it() {
    let machine = Machine::new();
    let (mut servers, _) = machine.servers(4, &[]);
    let [a, b, c, d] = [0, 1, 2, 3].map(|n| servers[n].url());
    let (mirror, linear) = (format!("mirror:local:m,{a}"), format!("linear:local:l,{b}"));
    machine.run(&format!("create {mirror} --size 128M"));
    machine.run(&format!("create {linear} --size 128M"));
    machine.run(&format!("pool create tank local:p {c} --size 128M"));
    machine.store("pool:tank/a", &jbod_tests::noise(1, MIB));
    let volumes = [
        (&*mirror, &a, true),
        (&linear, &b, false),
        ("pool:tank", &c, true),
        ("pool:tank/a", &c, true),
        (&d, &d, false),
    ];
    let commands = |volume| ["status", "scrub"].map(|command| format!("{command} {volume}"));
    for command in volumes.iter().flat_map(|it| commands(it.0)) {
        machine.run(&format!("{command} --check"));
    }
    servers.iter_mut().for_each(|server| server.kill());
    for (volume, away, survives) in volumes {
        for command in commands(volume) {
            let command = command + if volume == mirror { " --degraded" } else { "" };
            if survives {
                machine.run(&command);
            }
            let address = away.trim_start_matches("jbod://");
            machine.refused(&format!("{command} --check"), &[address]);
        }
    }
    servers[2].restart();
    machine.run("scrub pool:tank --check");
    machine.run("status pool:tank --check");
}

#[test]
fn keep_leaves_the_first_backup_of_a_period_and_the_newest() {
    let machine = Machine::with_pool();
    machine.store("pool:tank/a", b"content");
    let backup = "backup pool:tank/a pool:tank/copy";
    machine.refused(&format!("{backup} --keep often=1"), &["daily"]);
    for _ in 0..3 {
        assert!(!machine.run(backup).contains("destroyed"));
    }
    let said = machine.run(&format!("{backup} --keep yearly=5"));
    let destroyed = |of| said.matches(&format!("destroyed pool:tank/{of}@")).count();
    // The year may have turned.
    assert!(
        destroyed("a") == 3 && (1..=2).contains(&destroyed("copy")),
        "{said}"
    );
    assert!(machine.run(backup).contains("moved 0 bytes"));
    machine.assert_holds("pool:tank/copy", b"content");
}
