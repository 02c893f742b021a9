//! Finds the line of the file that a builder's error or a warning is about.

use std::path::PathBuf;
use std::sync::Arc;

use super::error::ConfigError;
use super::tree::Node;
use crate::model::callback::Callback;
use crate::model::error::BuildError;
use crate::model::problem::Problem;
use crate::model::warning::Locator;

/// The rules that known devices add, and the settings that give their limits.
const BUDGETS: [(&str, &str); 2] = [
    ("known-device", "known_devices.per_device"),
    ("known-devices", "known_devices.per_account"),
];

/// Returns a builder's error as an error in the file.
pub(super) fn locate(tree: &Node, error: &BuildError) -> ConfigError {
    let given = &*error.problem;
    ConfigError::of(find(tree, given).unwrap_or_else(|| given.clone()))
}

/// Returns the function that gives warnings their place in the file.
pub(super) fn locator(tree: Arc<Node>, file: Option<PathBuf>) -> Locator {
    Callback(Arc::new(move |problem: &mut Problem| {
        problem.file.clone_from(&file);
        problem.line = problem.line.or_else(|| find(&tree, problem)?.line);
    }))
}

/// Returns the problem that a builder has `given`, with its setting as the file names it, and with
/// that setting's line or that of the nearest table around it.
fn find(tree: &Node, given: &Problem) -> Option<Problem> {
    let setting = given.setting.as_deref().unwrap_or_default();
    let at = |rule: Option<&str>, table: &Node, path: &str| {
        let inward = |node, name| Node::get(node, name).unwrap_or(node);
        Some(Problem {
            line: path.split('.').fold(table, inward).line,
            rule: rule.map(str::to_owned),
            setting: Some(path.to_owned()),
            ..given.clone()
        })
    };
    let Some(policy) = &given.policy else {
        // The file gives a secret by the name of its variable.
        let paths = [
            format!("store.{setting}"),
            format!("store.{setting}_env"),
            setting.to_owned(),
        ];
        let exists = |path: &&String| path.split('.').try_fold(tree, Node::get).is_some();
        return at(None, tree, paths.iter().find(exists)?);
    };
    let is_name = setting == "name";
    let policy = named(tree.get("policy")?, policy, is_name && given.rule.is_none())?;
    let Some(name) = &given.rule else {
        return at(None, policy, setting);
    };
    let Some(rule) = policy.get("rule").and_then(|it| named(it, name, is_name)) else {
        return match BUDGETS.iter().find(|(rule, _)| rule == name) {
            Some((_, budget)) => at(None, policy, budget),
            None => Some(Problem {
                line: policy.line,
                ..given.clone()
            }),
        };
    };
    let mut tiers = rule.get("tiers").into_iter().flat_map(Node::entries);
    let is_blamed = |tier| setting == "tiers" && given.message.contains(&format!("{tier:?}"));
    match tiers.find(|&(tier, _)| is_blamed(tier)) {
        Some((tier, node)) => Some(Problem {
            line: node.line,
            setting: Some(format!("tiers.{tier}")),
            ..given.clone()
        }),
        None => at(Some(name), rule, setting),
    }
}

/// Returns the item of `list` that is meant. If two have one name, only the second is a repeat.
fn named<'a>(list: &'a Node, name: &str, is_repeat: bool) -> Option<&'a Node> {
    let items = || list.items().iter();
    let exact = || items().filter(|item| item.name() == Some(name));
    // A rule that overrides a preset's takes that one's letter case.
    let is_alike = |item: &&Node| item.name().is_some_and(|it| it.eq_ignore_ascii_case(name));
    let found = exact().nth(usize::from(is_repeat)).or(exact().next());
    found.or(items().find(is_alike))
}
