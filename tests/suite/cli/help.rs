//! `fhir-ext --help` and `fhir-ext completions`.

use std::process::Command;

use fhir_tests::{cli_path, project_root, run};

const COMMANDS: [&str; 5] = ["import", "export", "reindex", "serve", "completions"];

fn output(arguments: &[&str]) -> String {
    run(Command::new(cli_path()).args(arguments))
}

fn options(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_lowercase() && c != '-').filter(|word| word.starts_with("--"))
}

#[test]
fn every_command_has_examples_with_options_that_exist() {
    assert!(output(&["--help"]).contains("Examples:\n  fhir-ext "));
    for command in COMMANDS {
        let help = output(&[command, "--help"]);
        let (usage, examples) = help.split_once("Examples:").unwrap();
        assert!(examples.contains(&format!("fhir-ext {command}")), "{help}");
        assert!(options(examples).all(|shown| options(usage).any(|known| known == shown)), "{help}");
    }
}

#[test]
fn the_manual_names_every_option() {
    for (command, pages) in [("export", &["export"][..]), ("serve", &["http", "rest-hooks"])] {
        let read = |page| std::fs::read_to_string(project_root().join(format!("docs/{page}.md"))).unwrap();
        let (manual, help) = (String::from_iter(pages.iter().map(read)), output(&[command, "--help"]));
        let missing =
            options(&help).filter(|name| *name != "--help" && !options(&manual).any(|known| known == *name));
        assert_eq!(Vec::from_iter(missing), [""; 0]);
    }
}

#[test]
fn bash_completes_commands_and_options() {
    let complete = |words: &str| {
        let script = r#"source <("$0" completions bash); COMP_WORDS=(fhir-ext $1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
            read -ra spec < <(complete -p fhir-ext | sed 's/.*-F //')
            "${spec[0]}" fhir-ext "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
        run(Command::new("bash").args(["-c", script]).arg(cli_path()).arg(words))
    };
    assert_eq!(complete("ex"), "export\n");
    assert_eq!(complete("serve --tls"), "--tls-cert --tls-key\n");
    for shell in ["zsh", "fish"] {
        assert!(output(&["completions", shell]).contains("jwt-audience"));
    }
}
