//! The page of the whole fleet. Its links are relative, so that a proxy may put it under any path.

use cba_store::StoreError;
use maud::html;

use super::parts::{self, ago, as_of, badge, labels, message, page, words};
use crate::{
    advice::warnings,
    overview::{Filter, Listing, standing},
};

const PAGE_LEN: usize = 100;

/// `number` counts from 1.
pub(crate) fn fleet(listing: &Listing, filter: &Filter, number: usize) -> String {
    let Listing { counts, now, .. } = listing;
    let mut devices: Vec<_> = listing.devices.iter().collect();
    devices.sort_by_key(|device| counts.iter().position(|(name, _)| *name == standing(device)));
    let (total, pages) =
        (counts.iter().map(|(_, count)| count).sum::<usize>(), devices.len().div_ceil(PAGE_LEN));
    let number = number.min(pages).max(1);
    let (states, wanted) =
        (filter.states.join(","), Vec::from_iter(filter.labels.iter().map(ToString::to_string)));
    let query_of = |states: &str, page: &str| {
        let pairs = [("state", states), ("name", &filter.name), ("page", page)];
        parts::query(pairs.into_iter().chain(wanted.iter().map(|label| ("label", label.as_str()))))
    };
    let query = |number: usize| query_of(&states, &number.to_string());
    let content = html! {
        header { h1 { "Fleet" } p { (as_of(*now)) " · " a href={ "api/devices?" (query(1)) } { "JSON" } } }
        nav.tiles aria-label="States" {
            a.tile href={ "?" (query_of("", "")) } aria-current=[filter.states.is_empty().then_some("true")] { b { (total) } "all" }
            @for &(name, count) in counts {
                a class={ "tile " (name) @if count == 0 { " none" } } href={ "?" (query_of(name, "")) }
                    aria-current=[filter.states.contains(&name).then_some("true")] { b { (count) } (words(name)) }
            }
        }
        form role="search" {
            @if !states.is_empty() { input type="hidden" name="state" value=(states); }
            input type="search" name="name" value=(filter.name) placeholder="Part of a name" aria-label="Part of a name";
            @for label in wanted.iter().map(String::as_str).chain(wanted.is_empty().then_some("")) {
                input type="search" name="label" value=(label) placeholder="Label, such as shop=7" aria-label="Label";
            }
            button { "Find" }
        }
        @for name in listing.damaged.iter().take(PAGE_LEN) { p.reason { (message(&StoreError::DamagedDevice(name.clone()).to_string())) } }
        @if total == 0 && wanted.is_empty() {
            p { (message("There is no device yet. On its sensor, run `cba-sensor init --dir DIR --address HOST:7444 > pairing.txt`. \
                Then `cba-server invite door-1 --sensor pairing.txt > invite.txt` adds one.")) }
        } @else if devices.is_empty() {
            @if listing.damaged.is_empty() { p { "No device fits. " a href="./" { "Show all" } } }
        } @else {
            div.wide { table.devices {
                thead { tr { @for heading in ["Device", "State", "Cause", "Last contact", "Last match", "Assurance", "Labels", "Warnings"] { th { (heading) } } } }
                tbody { @for device in devices.iter().skip((number - 1) * PAGE_LEN).take(PAGE_LEN) {
                    tr {
                        td { a href={ "devices/" (device.name) } { (device.name) } }
                        td { (badge(standing(device))) @if device.allowance.is_some() { " " (badge("allowed")) } }
                        td { @if let Some(cause) = device.cause() { (words(cause.name())) } }
                        td { (ago(device.place.as_ref().map(|place| place.sightings.last_contact), *now)) }
                        td { (ago(device.place.as_ref().map(|place| place.sightings.last_match), *now)) }
                        td { (device.terms.assurance) }
                        td.labels { (labels(device, "")) }
                        td { (warnings(device, *now).join(", ")) }
                    }
                } }
            } }
        }
        @if pages > 1 {
            nav.pages aria-label="Pages" {
                @if number > 1 { a rel="prev" href={ "?" (query(number - 1)) } { "Previous" } }
                span { "Page " (number) " of " (pages) }
                @if number < pages { a rel="next" href={ "?" (query(number + 1)) } { "Next" } }
            }
        }
    };
    page("CBA fleet", &content, true)
}
