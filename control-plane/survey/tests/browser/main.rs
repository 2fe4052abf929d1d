//! The map in a real browser. `cargo xtask test-browser` runs these tests.

mod chromium;
mod mesh;

use chromium::{Browser, Point, Screen};
use mesh::{address, town};
use serde_json::json;
use xdpmesh_survey::plain;

const HOSTILE: [&str; 5] = [
    "<script>alert(1)</script>",
    "</script><img src=x onerror=alert(2)>",
    "<!--<script>",
    "\"'\\ &amp; ${alert(3)}",
    "a\nb\u{1b}[2J\u{202e}c",
];

fn marker(index: usize) -> String {
    format!("[data-address='{}']", address(index))
}

/// Returns the distance on the screen between two routers, which grows with the zoom.
fn span(browser: &mut Browser) -> f64 {
    let [a, b] = [1, 2].map(|index| browser.center(&marker(index)));
    (a[0] - b[0]).hypot(a[1] - b[1])
}

fn assert_near(actual: Point, expected: Point) {
    assert!((0..2).all(|axis| (actual[axis] - expected[axis]).abs() < 2.0), "{actual:?} is not {expected:?}");
}

/// Asserts that no two labels overlap, and returns how many are shown.
fn readable_labels(browser: &mut Browser) -> usize {
    let all = "[...document.querySelectorAll('#labels text')].map(label => label.getBoundingClientRect())";
    let shown = browser.eval(&format!("{all}.filter(b => b.width).map(b => [b.left, b.top, b.right, b.bottom])"));
    let boxes: Vec<[f64; 4]> = serde_json::from_value(shown).unwrap();
    for (index, a) in boxes.iter().enumerate() {
        let overlaps = |b: &&[f64; 4]| a[0] < b[2] && b[0] < a[2] && a[1] + 1.0 < b[3] && b[1] + 1.0 < a[3];
        assert_eq!(boxes[..index].iter().find(overlaps), None, "a label overlaps {a:?}");
    }
    boxes.len()
}

fn assert_all_in_view(browser: &mut Browser) {
    let outside = "[...document.querySelectorAll('#routers > g, #labels text')].filter(element => {
        const [a, b] = [element, document.getElementById('map')].map(element => element.getBoundingClientRect());
        return a.width && (a.left < b.left || a.right > b.right || a.top < b.top || a.bottom > b.bottom);
    }).length";
    assert_eq!(browser.eval(outside), 0);
}

fn find(browser: &mut Browser, text: &str) {
    browser.press("Escape");
    browser.click("#search");
    browser.type_text(text);
}

#[test]
fn shows_the_whole_mesh_and_more_names_when_zoomed() {
    let survey = town(200);
    let mut browser = Browser::open(&survey.html(), Screen::Desktop);
    browser.screenshot("desktop");
    assert_eq!([browser.count("#routers > g"), browser.count("#links path")], [200, survey.links.len()]);
    let marks = ["gateway", "warning", "unanswered", "origin"];
    assert_eq!(marks.map(|mark| browser.count(&format!("#routers [href='#{mark}']"))), [4, 3, 4, 1]);
    for grade in ["fast", "good", "slow", "poor", "unmeasured"] {
        assert!(browser.count(&format!("#links .{grade}")) > 0 && browser.count(&format!("#costs .{grade}")) == 1);
    }
    assert_all_in_view(&mut browser);
    assert!((20..200).contains(&readable_labels(&mut browser)));
    for _ in 0..5 {
        browser.click("#zoom-in");
    }
    assert_eq!(readable_labels(&mut browser), 200);
    browser.assert_quiet();
}

#[test]
fn the_mouse_pans_and_zooms() {
    let mut browser = Browser::open(&town(200).html(), Screen::Desktop);
    let (start @ [x, y], fitted) = (browser.center(&marker(1)), span(&mut browser));
    let moved = [x + 40.0, y - 25.0];
    browser.drag(start, moved);
    assert_near(browser.center(&marker(1)), moved);
    assert_eq!(browser.count("#map .selected"), 0, "a drag is not a click");

    browser.wheel(moved, -300.0);
    let zoomed = span(&mut browser);
    assert!(zoomed > 1.5 * fitted);
    assert_near(browser.center(&marker(1)), moved);
    browser.click("#zoom-out");
    assert!(span(&mut browser) < 0.7 * zoomed);
    browser.click("#fit");
    assert_near(browser.center(&marker(1)), start);
    browser.assert_quiet();
}

#[test]
fn a_search_or_a_click_shows_details() {
    let mut browser = Browser::open(&town(200).html(), Screen::Desktop);
    browser.click(&marker(13));
    assert_eq!(browser.text("#details h2"), "school-13");
    assert!(browser.text("#details").contains("eth1 has no carrier"));

    for (query, found) in [("0.0.0.0/0", 4), ("nowhere", 0), ("CHAPEL-3", 2)] {
        find(&mut browser, query);
        assert_eq!([browser.count("#details .row"), browser.count("#routers > :not(.faded)")], [found; 2]);
    }
    browser.press("Enter");
    assert_eq!(browser.text("#details h2"), "chapel-3");
    assert_near(browser.center(&marker(3)), browser.center("#map"));
    browser.screenshot("desktop-router");

    browser.click("#labels text:not(.faded):not(.selected)");
    assert_ne!(browser.text("#details h2"), "chapel-3", "a name can be clicked too");
    browser.click(&marker(3));
    browser.click("#links .good:not(.faded)");
    let details = browser.text("#details");
    assert!(details.contains("chapel-3") && details.matches("54 Mbit/s").count() == 2, "{details}");
    browser.call(
        "Emulation.setEmulatedMedia",
        json!({ "features": [{ "name": "prefers-color-scheme", "value": "dark" }] }),
    );
    browser.screenshot("desktop-link-dark");
    browser.assert_quiet();
}

#[test]
fn hostile_text_stays_text() {
    let mut survey = town(200);
    survey.protocol = HOSTILE.concat();
    for (router, text) in survey.routers.iter_mut().zip(HOSTILE) {
        (router.name, router.version) = (Some(text.into()), Some(text.into()));
        (router.prefixes, router.warnings) = (vec![text.into()], vec![text.into()]);
    }
    for link in &mut survey.links {
        link.forward.interface = Some(HOSTILE[1].into());
    }
    let mut browser = Browser::open(&survey.html(), Screen::Desktop);
    assert!(browser.text("#details").contains(&plain(&survey.protocol)));
    for text in HOSTILE.map(plain) {
        find(&mut browser, &text);
        browser.press("Enter");
        assert_eq!(browser.text("#details h2"), text);
        assert_eq!(browser.text("#details .warning"), text);
        assert_eq!(browser.text("#details table").matches(&text).count(), 2);
        browser.click("#details .row");
        assert!(browser.text("#details table").contains(HOSTILE[1]));
    }
    assert_eq!([browser.count("script"), browser.count("img")], [2, 0]);
    browser.assert_quiet();
    // Only the page's policy can make a request for inline data fail.
    assert_eq!(browser.eval("fetch('data:,').then(() => 'allowed', () => 'refused')"), "refused");
}

#[test]
fn fingers_work_the_map_on_a_phone() {
    let mut browser = Browser::open(&town(200).html(), Screen::Phone);
    browser.screenshot("phone");
    let page_size = "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]";
    assert_eq!(browser.eval(page_size), json!([390, 844]));
    assert_all_in_view(&mut browser);
    let (labels, fitted) = (readable_labels(&mut browser), span(&mut browser));

    browser.touch(&[[165.0, 400.0], [225.0, 400.0]], &[[105.0, 400.0], [285.0, 400.0]]);
    assert!((span(&mut browser) / fitted - 3.0).abs() < 0.1);
    assert!(readable_labels(&mut browser) > labels);
    let [x, y] = browser.center(&marker(1));
    browser.touch(&[[200.0, 400.0]], &[[240.0, 350.0]]);
    assert_near(browser.center(&marker(1)), [x + 40.0, y - 50.0]);

    browser.click("#fit");
    let router = [browser.center(&marker(13))];
    browser.touch(&router, &router);
    assert_eq!(browser.text("#details h2"), "school-13");
    assert_near(browser.center(&marker(13)), browser.center("#map"));
    assert_eq!(browser.eval(page_size), json!([390, 844]));
    browser.screenshot("phone-router");
    browser.click("#list");
    assert!(browser.count("#panel.open .row") > 200);
    browser.assert_quiet();
}

#[test]
fn meshes_of_every_size_fit_the_screen() {
    for count in [0, 1, 7, 1000] {
        let mut browser = Browser::open(&town(count).html(), Screen::Desktop);
        browser.screenshot(&format!("of-{count}"));
        assert_eq!(browser.count("#routers > g"), count);
        assert!(readable_labels(&mut browser) >= count.min(7));
        assert_all_in_view(&mut browser);
        browser.assert_quiet();
    }
}
