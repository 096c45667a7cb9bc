//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// buildRelease builds a release from git's history, with that release's build script.
func (w *world) buildRelease(release, output string) {
	w.t.Helper()
	root := testbed.Root()
	source := w.Path("release")
	found := exec.Command("git", "-C", root, "cat-file", "-e", release+"^{commit}").Run() == nil
	w.SkipWithout(found, "git's history back to the release "+release+" (in a shallow clone: git fetch --unshallow)")
	w.Check(os.Mkdir(source, 0o700))
	for _, words := range [][]string{
		{"git", "-C", root, "archive", "--output", source + ".tar", release},
		{"tar", "-C", source, "-xf", source + ".tar"},
		{"env", "VERSION=0.0.0+1.g" + release, source + "/scripts/build", output},
	} {
		if log, err := exec.Command(words[0], words[1:]...).CombinedOutput(); err != nil {
			w.t.Fatalf("%q: %v\n%s", words, err, log)
		}
	}
}

// replaceProgram replaces the world's hwagent with a copy of another, as a package manager does.
func (w *world) replaceProgram(from string, modified time.Time) {
	w.t.Helper()
	w.Program = w.Path("bin/hwagent")
	w.Run("cp", from, w.Program+".new")
	w.Check(os.Chtimes(w.Program+".new", modified, modified))
	w.Check(os.Rename(w.Program+".new", w.Program))
}

// followRestartAdvice checks that status and doctor both warn about an outdated agent, and runs the fix that they
// suggest.
func (w *world) followRestartAdvice(words string) {
	w.t.Helper()
	warning := regexp.MustCompile(`warning: the running agent is older .*\[agent-outdated\]\n  fix: .*: (hwagent .*?)   `)
	report := w.Run("hwagent", "doctor")
	found := warning.FindStringSubmatch(report)
	if found == nil {
		w.t.Fatalf("doctor does not warn:\n%s", report)
	}
	w.Has(w.Run("hwagent", "status"), found[0], words)
	before := w.status()

	w.Run("sh", "-c", found[1])
	after := w.status()
	equal(w.t, "the same process runs", after.PID == before.PID, false)
	equal(w.t, "flags", strings.Join(after.Flags, " "), strings.Join(before.Flags, " "))
	w.Lacks(w.Run("hwagent", "status")+w.Run("hwagent", "doctor"), "agent-outdated")
}

func TestUpgradeOverARunningRelease(t *testing.T) {
	for _, release := range []string{"ab6ea9d", "bfa7d87", "704a774"} {
		t.Run(release, func(t *testing.T) { testUpgrade(t, release) })
	}
}

func testUpgrade(t *testing.T, release string) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	current := w.Built(testbed.Shipped) // This build has a version, as a packaged one does.
	w.buildRelease(release, w.Path("released"))
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl})
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.StandinSystemctl()
	sshWorks := func(prompts int) {
		t.Helper()
		equal(t, "the output", w.ssh("node.example.com", "echo in"), "in\n")
		w.prompts(prompts)
	}

	w.replaceProgram(w.Path("released"), time.Now())
	w.Write(w.sshConfig(), []byte("IdentityFile none\nUserKnownHostsFile /dev/null\n"))
	w.Run("hwagent", "install", "--ssh-config", "--forwarding=deny", "--pinentry", w.Path("bin/pinentry"))
	sshWorks(1)

	w.replaceProgram(current, time.Now().Add(-time.Hour)) // A package's files have the time of its commit.
	sshWorks(1)

	// The older agent is still running, and must not restore its own configuration.
	w.Run("hwagent", "ssh-config", "--install")
	migrated := w.generatedConfig()
	time.Sleep(2500 * time.Millisecond)
	equal(t, "hwagent.conf", w.generatedConfig(), migrated)
	equal(t, "ssh asks hwagent route", w.isRouted("node.example.com"), true)
	sshWorks(1)

	w.followRestartAdvice("the agent is 0.0.0+1.g" + release)
	sshWorks(2)
	w.addClusters(1)
	w.awaitCluster("c1")
}

func TestUpgradeWhileTheOlderProgramStaysAtItsPath(t *testing.T) {
	for _, release := range []string{"bfa7d87", "704a774"} {
		t.Run(release, func(t *testing.T) {
			w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
			cluster := w.StartTeleport(w.key, testbed.Login{})
			cluster.Node("", "node", 3022)
			cluster.Login("", 0)
			w.buildRelease(release, w.Path("older/hwagent"))
			w.Write(w.sshConfig(), []byte(w.batchSettings()))
			w.Run(w.Path("older/hwagent"), "ssh-config", "--install")
			w.Has(w.generatedConfig(), w.Path("older/hwagent"))

			w.serve()
			w.Eventually("the files are migrated", func() bool { return strings.Contains(w.generatedConfig(), "# ssh-socket") })
			w.Lacks(w.generatedConfig(), w.Path("older/hwagent"))
			equal(t, "the output", w.ssh("node.example.com", "echo in"), "in\n")
		})
	}
}

func TestUpgradeBetweenBuildsOfOneVersion(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	current := w.Program
	now := time.Now()
	w.StandinSystemctl()
	w.replaceProgram(current, now.Add(-time.Hour))
	w.Run("hwagent", "install", "--pinentry", w.Path("bin/pinentry"))

	w.replaceProgram(current, now.Add(-2*time.Hour))
	w.Lacks(w.Run("hwagent", "status")+w.Run("hwagent", "doctor"), "agent-outdated")
	w.replaceProgram(current, now)
	w.followRestartAdvice("it is an earlier build of ")
}
