//! The ways in which other adaptive limiters are known to fail, and those that a client might try.
//!
//! Those that need Tokio or Tower are in `layer.rs`.

use crate::overload::control::Fate;
use crate::overload::simulation::{END, Flow, Guard, Scene, rising_to};

#[test]
fn latency_does_not_drift_up_in_ten_minutes_of_overload() {
    let run = Scene::new(600.0, [Flow::of(1_500.0)]).run(Guard::Weir, 0);
    for minute in 0..10 {
        let start = f64::from(minute) * 60.0;
        let latency = run.mean_latency(0, start..start + 60.0);
        assert!(latency < 0.05, "{latency} in minute {minute}");
    }
}

#[test]
fn a_slowly_growing_queue_does_not_become_the_usual_latency() {
    for run in Scene::new(40.0, rising_to(1_020.0)).runs() {
        assert!(run.answered(0, 30.0..END, 0.1) > 0.9);
    }
}

#[test]
fn the_limit_does_not_grow_beyond_what_is_used() {
    let flows = [Flow::of(4_000.0).during(0.0..3.0), Flow::of(850.0)];
    for run in Scene::new(20.0, flows).runs() {
        let later = run.states.iter().filter(|it| it.0 > 2.0);
        assert!(later.map(|it| it.1).max().unwrap() < 100);
    }
}

#[test]
fn the_limit_falls_when_every_call_times_out_alike() {
    let backend = |now| (if (3.0..20.0).contains(&now) { 0 } else { 20 }, 1.0);
    let scene = Scene {
        backend,
        time_out: Some(0.2),
        ..Scene::new(28.0, [Flow::of(800.0)])
    };
    for run in scene.runs() {
        let mut late_in_outage = run
            .states
            .iter()
            .filter(|it| (15.0..20.0).contains(&it.0))
            .peekable();
        assert!(late_in_outage.peek().is_some());
        assert!(late_in_outage.all(|it| it.1 <= 4));
        assert!(run.answered(0, 25.0..END, 0.1) > 0.99);
    }
}

#[test]
fn clients_that_give_up_do_not_hide_the_work_that_they_leave() {
    Scene {
        time_out: Some(0.1),
        ..Scene::new(12.0, rising_to(4_000.0))
    }
    .assert_near_best_cap(6.0, 0.1);
}

#[test]
fn healthy_traffic_is_never_probed() {
    for run in Scene::new(60.0, [Flow::of(800.0)]).runs() {
        assert!(run.states.is_empty());
    }
}

#[test]
fn slow_handlers_are_not_taken_for_a_queue_at_a_cold_start() {
    let flows = [Flow {
        work: 1.0,
        ..Flow::of(500.0)
    }];
    Scene {
        backend: |_| (usize::MAX, 1.0),
        spread: 1.0,
        ..Scene::new(10.0, flows)
    }
    .assert_spares(0);
}

#[test]
fn routes_of_very_different_speeds_are_not_taken_for_a_queue() {
    for route in [0, 1] {
        let slow = Flow {
            work: 0.2,
            route,
            ..Flow::of(35.0)
        };
        Scene::new(
            20.0,
            [
                Flow {
                    work: 0.005,
                    ..Flow::of(600.0)
                },
                slow,
            ],
        )
        .assert_spares(0);
    }
}

#[test]
fn health_checks_quick_errors_and_cache_hits_do_not_hide_a_queue() {
    for (route, fate) in [
        (1, Fate::Answered),
        (0, Fate::Failed),
        (0, Fate::Rejected),
        (0, Fate::Answered),
    ] {
        let mut flows = rising_to(3_000.0);
        flows.push(Flow {
            work: 0.0,
            route,
            fate,
            ..Flow::of(2_000.0)
        });
        let scene = Scene::new(10.0, flows);
        scene.assert_near_best_cap(6.0, 0.1);
        if route == 1 {
            scene.assert_spares(2);
        }
    }
}

#[test]
fn slowness_that_concurrency_does_not_cause_sheds_nothing() {
    let scene = |backend| Scene {
        backend,
        ..Scene::new(20.0, [Flow::of(300.0)])
    };
    scene(|now| (usize::MAX, if now > 3.0 { 10.0 } else { 1.0 })).assert_spares(0);
    scene(|now| (usize::MAX, if now > 3.0 { 100.0 } else { 1.0 })).assert_spares(0);
}

#[test]
fn slow_uploads_shed_nobody_else() {
    let upload = |rate, route| Flow {
        may_upload: true,
        route,
        ..Flow::of(rate)
    };
    for route in [0, 1] {
        for (delay, fate) in [
            (3.0, Fate::Answered),
            (3.0, Fate::Failed),
            (0.1, Fate::Failed),
        ] {
            // They first teach the rule that their route is quick.
            let quick = upload(200.0, route).during(0.0..3.0);
            let slow = Flow {
                delay,
                fate,
                work: 0.0,
                ..upload(500.0, route).during(3.0..END)
            };
            Scene::new(15.0, [upload(100.0, 0), quick, slow]).assert_spares(0);
        }
    }
}

#[test]
fn slow_requests_do_not_keep_the_slots_during_an_overload() {
    let uploads = Flow {
        may_upload: true,
        callers: 5,
        delay: 3.0,
        ..Flow::of(300.0).during(3.0..END)
    };
    let long_polls = Flow {
        route: 1,
        work: 0.0,
        delay: 3.0,
        ..Flow::of(100.0)
    };
    for slow in [uploads, long_polls] {
        let mut flows = vec![
            Flow {
                may_upload: true,
                ..Flow::of(3_000.0).during(4.0..END)
            },
            slow,
        ];
        flows.push(Flow::of(300.0).during(0.0..4.0));
        for run in Scene::new(14.0, flows).runs() {
            assert!(run.answered(0, 7.0..END, 0.1) > 0.9 / 3.0);
        }
    }
}
