//! The page in a real browser, worked by keyboard alone. Screenshots go to `target/tmp`.

use crate::rig::{Browser, PASSWORD, Running};

const KNOWN: &str = "This device is known";
const UNKNOWN: &str = "This device is not known";

#[tokio::test]
async fn a_newcomer_floods_the_api_and_attacks_the_login() {
    let (_demo, mut browser) = open().await;
    browser.until_says("plan-text", "10 of 10 left").await;
    browser.until_says("device", UNKNOWN).await;

    assert_eq!(submit(&mut browser, "#login").await, "200");
    browser.until_says("device", KNOWN).await;
    switch(&mut browser, "who").await;
    browser.until_says("device", UNKNOWN).await;
    for _ in 0..3 {
        assert_eq!(submit(&mut browser, "#password").await, "401");
    }
    assert_eq!(submit(&mut browser, "#password").await, "429");
    let message = browser.text("#attempts .message").await;
    assert!(message.contains("password was not checked"), "{message}");
    browser.until_says("account-wait", "Retry in 9:").await;

    browser.eval(&record("plan-text")).await;
    let (admitted, refused) = burst(&mut browser).await;
    browser.screenshot("demo").await;
    assert_eq!(admitted + refused, 80);
    assert!(admitted >= 10 && refused > 0, "{admitted} and {refused}");
    assert!(browser.text("#wire").await.contains("RateLimit-Limit: 10"));
    browser.until_says("plan-text", "10 of 10 left").await;
    let was_low = "seen.some(text => /^[0-5] of 10/.test(text))";
    assert_eq!(browser.eval(was_low).await, true);

    for email in ["second@example.com", "third@example.com"] {
        browser.fill("#email", email).await;
        assert_eq!(browser.text("#account-wait").await, "");
        assert_eq!(submit(&mut browser, "#email").await, "401");
    }
    browser.fill("#email", "other@example.com").await;
    assert_eq!(submit(&mut browser, "#email").await, "403 401");
    browser.emulate(1200, "dark").await;
    browser.screenshot("demo-dark").await;
    browser.emulate(320, "light").await;
    browser.screenshot("demo-phone").await;
    assert_fits(&mut browser).await;

    switch(&mut browser, "who").await;
    assert_eq!(submit(&mut browser, "#login").await, "200");
    let message = browser.text("#attempts .message").await;
    assert!(message.contains("knew this device"), "{message}");
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
async fn a_visitor_signs_up_and_what_they_type_stays_text() {
    let (_demo, mut browser) = open().await;
    browser.emulate(320, "dark").await;
    let email = format!("<img src=x onerror=alert(1)>{}@example.com", "w".repeat(80));

    browser.fill("#email", "first@example.com").await;
    assert_eq!(submit(&mut browser, "#signup").await, "200");
    browser.fill("#email", &email).await;
    browser.fill("#password", "a new password").await;
    assert_eq!(submit(&mut browser, "#signup").await, "403 200");
    assert!(browser.text("#attempts .what").await.starts_with("/signup"));
    assert_eq!(count(&mut browser, "#factor[hidden]").await, 1);

    assert_eq!(submit(&mut browser, "#login").await, "200");
    let message = browser.text("#attempts .message").await;
    assert_eq!(message, format!("Signed in as {email}."));
    assert_eq!(count(&mut browser, "#attempts img").await, 0);
    assert_fits(&mut browser).await;
    browser.screenshot("demo-factor-phone").await;
    for (code, status) in [("000000", "401"), ("314159", "200")] {
        browser.fill("#code", code).await;
        assert_eq!(submit(&mut browser, "#code").await, status);
    }
    assert_eq!(count(&mut browser, "#factor[hidden]").await, 1);

    // The session does not take the place of the chosen plan.
    switch(&mut browser, "plan").await;
    browser.until_says("plan-text", "30 of 30 left").await;
    switch(&mut browser, "plan").await;
    browser.until_says("plan-text", "100 of 100 left").await;
    assert_eq!(burst(&mut browser).await, (80, 0));
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);

    // The policy is in force, and the test would have seen it stop something.
    let inline = "document.body.setAttribute('style', 'display: none')";
    browser.eval(inline).await;
    assert_eq!(browser.text("h1").await, "Weir");
    assert!(!browser.faults.is_empty());
}

#[tokio::test]
async fn a_customer_spends_tokens_and_runs_into_debt() {
    let (_demo, mut browser) = open().await;
    browser.until_says("tokens-text", "1,000 of 1,000").await;

    // The refusals come at once, and say to wait 15 s. The debt comes only when the answers end.
    let six = "for (let n = 0; n < 6; n++) document.getElementById('long').click()";
    browser.eval(six).await;
    browser.until(&shows("#answers .admitted", 4)).await;
    browser.until(&shows("#answers .refused", 2)).await;
    browser.until_says("answers", "It cost 1,400 tokens.").await;
    browser.until_says("tokens-text", " in debt").await;
    browser.until_says("tokens-wait", "Retry in 4:").await;
    browser.enter("#short").await;
    browser.until(&shows("#answers .refused", 3)).await;

    browser.screenshot("demo-tokens").await;
    browser.emulate(320, "dark").await;
    assert_fits(&mut browser).await;
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
async fn a_botnet_sets_off_a_surge_that_only_a_known_device_does_not_notice() {
    let (demo, mut browser) = open().await;
    browser.until_says("surge", "No surge").await;
    browser.enter("#launch").await;
    browser.until_says("surge", "Surge: strangers").await;

    browser.until_says("device", UNKNOWN).await;
    assert_eq!(submit(&mut browser, "#login").await, "403 200");
    browser.until_says("device", KNOWN).await;
    assert_eq!(submit(&mut browser, "#login").await, "200");
    let message = browser.text("#attempts .message").await;
    assert!(message.contains("knew this device"), "{message}");

    let has_stopped_many = "document.getElementById('stopped').textContent >= 24";
    browser.until(has_stopped_many).await;
    browser.screenshot("demo-botnet").await;
    browser.emulate(320, "dark").await;
    assert_fits(&mut browser).await;
    browser.tab_to("#launch").await;
    // The botnet may stop by itself at any moment, and a click would then launch it again.
    let stop = "(it => it.textContent == 'Stop the botnet' && it.click())(document.activeElement)";
    browser.eval(stop).await;
    browser.until_says("surge", "No surge").await;
    let got_through = count(&mut browser, "#guesses .admitted").await;
    assert!((12..=24).contains(&got_through), "{got_through}");
    assert_eq!(browser.text("#checked").await, got_through.to_string());

    switch(&mut browser, "who").await;
    assert_eq!(submit(&mut browser, "#login").await, "401");
    let log = demo.log();
    assert!(
        log.contains("surge_start") && log.contains("surge_end"),
        "{log}"
    );
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
async fn the_page_stays_true_after_a_cut_in_the_network_and_a_visit_elsewhere() {
    let (demo, mut browser) = open().await;
    browser.enter("#parallel").await;
    browser.until(&shows("#answers .admitted", 4)).await;
    browser.enter("#launch").await;
    browser.until_says("surge", "Surge: strangers").await;

    browser.set_offline(true).await;
    browser.enter("#one").await;
    browser.enter("#short").await;
    assert_eq!(submit(&mut browser, "#login").await, "---");
    for (id, words) in [
        ("plan-text", "Not known"),
        ("tokens-text", "Not known"),
        ("surge", "did not answer"),
        ("device", "did not answer"),
    ] {
        browser.until_says(id, words).await;
    }
    browser.set_offline(false).await;
    for (id, words) in [
        ("plan-text", "10 of 10 left"),
        ("tokens-text", "of 1,000 left"),
        ("surge", "No surge"),
        ("device", UNKNOWN),
    ] {
        browser.until_says(id, words).await;
    }

    switch(&mut browser, "who").await;
    switch(&mut browser, "plan").await;
    let elsewhere = format!("http://{}/metrics", demo.addr());
    browser.leave_and_return(&elsewhere).await;
    browser.until_says("plan-text", "10 of 10 left").await;
    let form = "[...document.querySelectorAll(':checked, #password')].map(it => it.value).join()";
    assert_eq!(browser.eval(form).await, format!("free,owner,{PASSWORD}"));
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
async fn a_light_caller_is_answered_while_a_heavy_one_overloads_the_backend() {
    let (_demo, mut browser) = open().await;
    let [heavy, light] = overload(&mut browser, "#unguarded").await;
    assert_eq!((heavy.shed, light.shed), (0, 0));
    assert!(light.late > light.answered, "{light:?}");

    let [heavy, spared] = overload(&mut browser, "#guarded").await;
    browser.screenshot("demo-overload").await;
    assert!(heavy.shed > 0, "{heavy:?}");
    assert!(spared.answered > light.answered, "{spared:?} and {light:?}");
    browser.emulate(320, "dark").await;
    assert_fits(&mut browser).await;
    assert!(browser.faults.is_empty(), "{:?}", browser.faults);
}

#[tokio::test]
async fn a_wait_goes_on_when_the_page_navigates_in_the_middle_of_a_check() {
    let (_demo, mut browser) = open().await;
    let leave_without_answering = "new Promise(() => location.search = '?next')";
    let condition = format!("location.search == '?next' || {leave_without_answering}");
    browser.until(&condition).await;
    assert_eq!(browser.eval("location.search").await, "?next");
}

#[derive(Debug)]
struct Fates {
    answered: u32,
    shed: u32,
    late: u32,
}

/// Runs the callers, and returns what the page says became of the heavy one's and the light one's requests.
async fn overload(browser: &mut Browser, button: &str) -> [Fates; 2] {
    browser.enter(button).await;
    browser.until(&shows("#scenes[aria-disabled]", 0)).await;
    assert_eq!(count(browser, "#light div:has(i)").await, 16);
    let heavy = browser.text("#heavy-text").await;
    let light = browser.text("#light-text").await;
    [(heavy, 13 * 150), (light, 16 * 10)].map(|(text, sent)| {
        let text = text.replace(',', "");
        let numbers: Vec<u32> = text.split(' ').flat_map(str::parse).collect();
        let [answered, shed, late] = numbers.try_into().unwrap();
        assert_eq!(answered + shed + late, sent, "{text}");
        Fates {
            answered,
            shed,
            late,
        }
    })
}

async fn open() -> (Running, Browser) {
    let (demo, mut browser) = (Running::demo(&[]), Browser::start().await);
    browser.emulate(1200, "light").await;
    browser.open(&format!("http://{}/", demo.addr())).await;
    (demo, browser)
}

/// Sends a burst, and gives how many requests the page shows as admitted and as refused.
async fn burst(browser: &mut Browser) -> (u64, u64) {
    browser.enter("#burst").await;
    browser.until(&shows("#burst[aria-disabled]", 0)).await;
    let admitted = count(browser, "#plot .admitted").await;
    let refused = count(browser, "#plot .refused").await;
    assert_eq!(browser.text("#admitted").await, admitted.to_string());
    assert_eq!(browser.text("#refused").await, refused.to_string());
    (admitted, refused)
}

/// Presses Enter on a control of a form, and gives the statuses that the page then adds, in order.
async fn submit(browser: &mut Browser, control: &str) -> String {
    let before = count(browser, "#attempts li").await;
    browser.enter(control).await;
    let added = format!(
        "[...document.querySelectorAll('#attempts .status')].reverse().slice({before})
            .map(status => status.textContent).join(' ')"
    );
    let is_idle = shows("#login[aria-disabled]", 0);
    browser.until(&format!("{added} != '' && {is_idle}")).await;
    browser.eval(&added).await.as_str().unwrap().to_owned()
}

/// Moves a group of radio buttons on to its next choice.
async fn switch(browser: &mut Browser, name: &str) {
    browser.tab_to(&format!("[name={name}]")).await;
    browser.press("ArrowRight").await;
}

/// Returns a script that keeps each text that an element shows from now on in `seen`.
fn record(id: &str) -> String {
    format!(
        "var seen = [], watched = document.getElementById({id:?});
        new MutationObserver(() => seen.push(watched.textContent)).observe(watched, {{ childList: true }})"
    )
}

/// Returns the condition that the page has `count` such elements.
fn shows(selector: &str, count: u64) -> String {
    format!("document.querySelectorAll({selector:?}).length == {count}")
}

async fn count(browser: &mut Browser, selector: &str) -> u64 {
    let script = format!("document.querySelectorAll({selector:?}).length");
    browser.eval(&script).await.as_u64().unwrap()
}

async fn assert_fits(browser: &mut Browser) {
    let too_wide = "[...document.querySelectorAll('html, section, #attempts, #answers')]
        .filter(box => box.scrollWidth > box.clientWidth).map(box => box.tagName).join()";
    assert_eq!(browser.eval(too_wide).await, "");
}
