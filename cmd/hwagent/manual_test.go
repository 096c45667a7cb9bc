package main

import (
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

const manPage = repoRoot + "man/hwagent.1"

// findAll returns the first capture group of every match of pattern.
func findAll(pattern, text string) (names []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		names = append(names, match[1])
	}
	return names
}

// checkSameSet fails the test unless the two lists have the same elements, in any order.
func checkSameSet(t *testing.T, what string, documented, actual []string) {
	t.Helper()
	slices.Sort(documented)
	slices.Sort(actual)
	if !slices.Equal(documented, actual) {
		t.Errorf("%s: the manual has %q, the program %q", what, documented, actual)
	}
}

func TestManualMatchesTheCommandLine(t *testing.T) {
	page := readFile(t, manPage)
	agentFlags := findAll(`(?m)^\.It Fl -(\S+)`, page)
	var commands, variables []string
	for _, cmd := range newRootCommand().Commands() {
		commands = append(commands, cmd.Name())
		entry := strings.Join(findAll(`(?m)^\.It Ic `+cmd.Name()+`( .*|)$`, page), "")
		documented := findAll(`Fl -(\S+)`, entry)
		if strings.Contains(entry, "agent flags") {
			documented = append(documented, agentFlags...)
		}
		var flags []string
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			flags = append(flags, flag.Name)
			if cmd.Name() == "serve" {
				variables = append(variables, envVarName(flag))
			}
		})
		checkSameSet(t, "flags of "+cmd.Name(), documented, flags)
		if !strings.Contains(cmd.Example, "hwagent "+cmd.Name()) {
			t.Errorf("the help of %s has no example", cmd.Name())
		}
	}
	checkSameSet(t, "commands", findAll(`(?m)^\.It Ic (\S+)`, page), commands)
	checkSameSet(t, "variables", findAll(`(HWAGENT_\w+)`, page), variables)
}

func TestManualPassesLint(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no man pages")
	}
	if _, err := exec.LookPath("mandoc"); err != nil {
		if testing.Short() && os.Getenv("CI") == "" {
			t.Skip("mandoc is missing")
		}
		t.Fatal("missing: mandoc\nrun scripts/test, which installs it, or pass -short to skip such tests")
	}
	out, err := exec.Command("mandoc", "-Tlint", manPage).CombinedOutput()
	// These warnings are about the pages installed on this machine, and not about hwagent's page.
	problems := regexp.MustCompile(`(?m)^.*(referenced manual not found|outdated mandoc.db).*\n`).ReplaceAll(out, nil)
	if len(problems) > 0 || (err != nil && len(out) == 0) {
		t.Errorf("%v:\n%s", err, problems)
	}
}
