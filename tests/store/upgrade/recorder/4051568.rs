//! Records the first release.

mod common;

#[tokio::test]
async fn record() {
    let mut recorder = common::Recorder::start().await;
    recorder.rates_slots_and_blocks().await;
    recorder.logins().await;
    recorder.save();
}
