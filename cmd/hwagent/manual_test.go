package main

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

const manual = top + "man/hwagent.1"

func found(pattern, text string) (names []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	return names
}

func same(t *testing.T, what string, documented, real []string) {
	t.Helper()
	slices.Sort(documented)
	slices.Sort(real)
	if !slices.Equal(documented, real) {
		t.Errorf("%s: the manual has %q, the program %q", what, documented, real)
	}
}

func TestManualMatchesTheCommandLine(t *testing.T) {
	page := readFile(t, manual)
	agentFlags := found(`(?m)^\.It Fl -(\S+)`, page)
	var commands, variables []string
	for _, cmd := range newRoot().Commands() {
		commands = append(commands, cmd.Name())
		entry := strings.Join(found(`(?m)^\.It Ic `+cmd.Name()+`( .*|)$`, page), "")
		documented := found(`Fl -(\S+)`, entry)
		if strings.Contains(entry, "agent flags") {
			documented = append(documented, agentFlags...)
		}
		var flags []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			flags = append(flags, flag.Name)
			if cmd.Name() == "serve" {
				variables = append(variables, variableOf(flag))
			}
		})
		same(t, "flags of "+cmd.Name(), documented, flags)
		if !strings.Contains(cmd.Example, "hwagent "+cmd.Name()) {
			t.Errorf("the help of %s has no example", cmd.Name())
		}
	}
	same(t, "commands", found(`(?m)^\.It Ic (\S+)`, page), commands)
	same(t, "variables", found(`(HWAGENT_\w+)`, page), variables)
}

func TestManualIsClean(t *testing.T) {
	if _, err := exec.LookPath("mandoc"); err != nil && os.Getenv("CI") == "" {
		t.Skip("mandoc is missing")
	}
	// Whether the pages that it refers to are installed here says nothing about it.
	out, err := exec.Command("mandoc", "-Tlint", manual).CombinedOutput()
	complaints := regexp.MustCompile(`(?m)^.*(referenced manual not found|outdated mandoc.db).*\n`).ReplaceAll(out, nil)
	if len(complaints) > 0 || (err != nil && len(out) == 0) {
		t.Errorf("%v:\n%s", err, complaints)
	}
}
