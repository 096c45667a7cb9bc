package main

import (
	"slices"
	"strings"
	"testing"
)

func helpOutput(t *testing.T, args ...string) string {
	t.Helper()
	var help strings.Builder
	root := newRootCommand()
	root.SetOut(&help)
	root.SetArgs(append(args, "--help"))
	if err := root.Execute(); err != nil {
		t.Fatal(err)
	}
	return help.String()
}

func TestHelpGroupsTheCommands(t *testing.T) {
	help := helpOutput(t)
	headings := findAll(`(?m)^(\S.*):$`, help)
	want := []string{"Usage", "Examples", "Everyday commands", "Installation", "YubiKey", "Other commands", "Flags"}
	if !slices.Equal(headings, want) {
		t.Errorf("the headings are %q, want %q", headings, want)
	}
	if !strings.Contains(help, "Everyday commands:\n  login ") {
		t.Errorf("login is not the first command:\n%s", help)
	}
}

func TestHelpHidesOnlyTheCommandsThatSSHRuns(t *testing.T) {
	help := helpOutput(t)
	var hidden []string
	for _, cmd := range newRootCommand().Commands() {
		if strings.Contains(help, "\n  "+cmd.Name()+" ") {
			continue
		}
		hidden = append(hidden, cmd.Name())
		if !strings.Contains(helpOutput(t, cmd.Name()), "Usage:\n  hwagent "+cmd.Name()) {
			t.Errorf("%s has no help of its own", cmd.Name())
		}
	}
	if want := []string{"route", "proxy", "verify-host"}; !slices.Equal(hidden, want) {
		t.Errorf("the hidden commands are %q, want %q", hidden, want)
	}
}
