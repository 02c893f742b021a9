//! What the controller does for a backend that is calm, overloaded, flooded and recovering.

use crate::overload::simulation::{END, Flow, Guard, Scene, rising_to};

#[test]
fn a_tenfold_rise_that_the_backend_can_take_is_not_shed() {
    Scene::new(8.0, [Flow::of(800.0).during(3.0..END), Flow::of(90.0)]).assert_spares(0);
}

#[test]
fn a_burst_is_not_shed_and_nor_is_what_follows_it() {
    let burst = Flow::of(200_000.0).during(3.0..3.001);
    Scene::new(6.0, [burst.clone()]).assert_spares(0);
    Scene::new(6.0, [Flow::of(500.0), burst]).assert_spares(0);
}

#[test]
fn without_a_limit_an_overloaded_backend_answers_nobody_in_time() {
    let run = Scene::new(8.0, rising_to(4_000.0)).run(Guard::Cap(usize::MAX), 0);
    assert_eq!(run.answered(0, 6.0..END, 0.1), 0.0);
}

#[test]
fn the_limit_is_found_within_three_seconds() {
    for (rate, spread) in [
        (1_200.0, 0.3),
        (4_000.0, 0.0),
        (4_000.0, 0.3),
        (4_000.0, 0.8),
    ] {
        Scene {
            spread,
            ..Scene::new(10.0, rising_to(rate))
        }
        .assert_near_best_cap(6.0, 0.1);
    }
}

#[test]
fn the_limit_is_found_by_an_instance_that_starts_overloaded() {
    Scene::new(8.0, [Flow::of(4_000.0)]).assert_near_best_cap(3.0, 0.1);
}

#[test]
fn the_limit_follows_a_backend_that_slows_or_shrinks_tenfold() {
    let scene = |backend| Scene {
        backend,
        ..Scene::new(15.0, [Flow::of(500.0)])
    };
    scene(|now| (20, if now > 3.0 { 10.0 } else { 1.0 })).assert_near_best_cap(6.0, 1.0);
    scene(|now| (if now > 3.0 { 2 } else { 20 }, 1.0)).assert_near_best_cap(6.0, 0.1);
}

#[test]
fn the_limit_follows_a_backend_that_recovers_and_is_still_overloaded() {
    let scene = |backend| Scene {
        backend,
        ..Scene::new(14.0, [Flow::of(2_000.0)])
    };
    scene(|now| (20, if now < 5.0 { 10.0 } else { 1.0 })).assert_near_best_cap(10.0, 0.1);
    scene(|now| (if now < 5.0 { 2 } else { 20 }, 1.0)).assert_near_best_cap(10.0, 0.1);
}

#[test]
fn all_are_answered_five_seconds_after_a_recovery_and_then_the_limit_goes() {
    let backend = |now| (20, if (3.0..8.0).contains(&now) { 10.0 } else { 1.0 });
    for run in (Scene {
        backend,
        ..Scene::new(25.0, [Flow::of(500.0)])
    })
    .runs()
    {
        assert!(run.shed(0) > 0.05);
        assert_eq!(run.answered(0, 13.0..END, 0.1), 1.0);
        assert!(run.states.last().unwrap().0 < 20.0);
    }
}

#[test]
fn a_flooding_caller_is_shed_before_light_ones_whatever_its_tier() {
    for tier in [0, 1] {
        let heavy = Flow {
            callers: 1,
            tier,
            ..Flow::of(4_000.0).during(3.0..END)
        };
        for run in Scene::new(
            10.0,
            [
                Flow {
                    callers: 200,
                    ..Flow::of(400.0)
                },
                heavy,
            ],
        )
        .runs()
        {
            assert!(run.shed(0) < 0.001);
            assert!(run.answered(0, 6.0..END, 0.1) > 0.99);
            assert!(
                run.answered(1, 6.0..END, 0.2) > 0.13,
                "it gets what is left"
            );
        }
    }
}

#[test]
fn a_low_tier_is_shed_before_a_high_one_whose_callers_are_heavier() {
    let high = Flow {
        callers: 3,
        tier: 0,
        ..Flow::of(400.0)
    };
    for run in Scene::new(10.0, [high, Flow::of(4_000.0).during(3.0..END)]).runs() {
        assert!(run.shed(0) < 0.005);
        assert!(run.answered(0, 6.0..END, 0.1) > 0.99);
    }
}

#[test]
fn two_heavy_callers_both_get_a_share() {
    let heavy = |rate| Flow {
        callers: 1,
        ..Flow::of(rate)
    };
    for run in Scene::new(12.0, [heavy(2_000.0), heavy(3_000.0)]).runs() {
        for (flow, rate) in [(0, 2_000.0), (1, 3_000.0)] {
            let answers = rate * run.answered(flow, 3.0..END, 0.2);
            assert!(answers > 300.0, "{answers} a second");
        }
    }
}

#[test]
fn the_queue_is_bounded_and_short_once_the_overload_lasts() {
    let run = Scene::new(3.0, [Flow::of(30_000.0)]).run(Guard::Weir, 0);
    assert_eq!(run.states.iter().map(|it| it.2).max(), Some(10_000));
    let (_, limit, waiting) = run.states.last().unwrap();
    assert!(*waiting <= 2 * limit + 16);
}

#[test]
fn a_shadow_names_the_excess_and_whose_it_is() {
    let heavy = Flow {
        callers: 1,
        ..Flow::of(3_700.0).during(3.0..END)
    };
    let run = Scene::new(10.0, [Flow::of(300.0), heavy]).run(Guard::Shadow, 0);
    assert!(run.shed(0) < 0.01);
    assert!((0.7..0.85).contains(&run.shed(1)), "{}", run.shed(1));
    assert!(run.requests.iter().all(|it| it.latency.is_some()));
}
