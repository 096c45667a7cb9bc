//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"hwagent/internal/command/hosts"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests cover the saved node lists, and the commands and completions that use them.

// ageNodeLists sets the modification time of all node lists to age ago.
func (w *world) ageNodeLists(age time.Duration) {
	paths, _ := filepath.Glob(w.Path("home/.ssh/hwagent.d/nodes/*/*/*"))
	for _, path := range paths {
		_ = os.Chtimes(path, time.Now().Add(-age), time.Now().Add(-age))
	}
}

// refreshNodeLists fetches the node lists of all clusters again.
func (w *world) refreshNodeLists() {
	w.t.Helper()
	w.ageNodeLists(time.Hour)
	w.Run("hwagent", "hosts")
}

func TestHostsListsAndSearchesAllClusters(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LabelledNode("", "DB-1", map[string]string{"env": "prod", "teleport.internal/id": "x"})
	cluster.LabelledNode("edge", "db", map[string]string{"env": "production", "note": "\x1b[2J"})
	cluster.OfflineNodes("twin", "twin")
	equal(t, "all", w.Run("hwagent", "hosts"), `0000abcd-0000-4000-8000-000000000003.example.com  (named twin)
0000abcd-0000-4000-8000-000000000004.example.com  (named twin)
DB-1.example.com                                  env=prod
node.example.com
db.edge                                           env=production, note=\x1b[2J
`)
	equal(t, "by a label", w.Run("hwagent", "hosts", "env=prod"), "DB-1.example.com  env=prod\n")
	equal(t, "by words", strings.Fields(w.Run("hwagent", "hosts", "DB", "duction"))[0], "db.edge")
	w.exits(1, "no node matches", "hwagent", "hosts", "db", "absent")
	var report hosts.Report
	w.Check(json.Unmarshal([]byte(w.Run("hwagent", "hosts", "--json", "edge")), &report))
	equal(t, "in JSON", report.Hosts[0].Labels["note"], "\x1b[2J")
	equal(t, "times that a cluster was asked", cluster.Listings.Load(), 2)
	w.prompts(1)
}

func TestFailedRefreshKeepsListAndShowsItsAge(t *testing.T) {
	w, cluster := withValidLogin(t)
	w.refreshNodeLists()
	w.ageNodeLists(3 * time.Hour)
	for tsh, cause := range map[string]string{
		`echo '[{"spec": {"hostname": "half"}}'`: "cannot parse the output of tsh ls",
		"true":                                   "cannot parse the output of tsh ls",
		"echo null":                              "cannot parse the output of tsh ls",
		"echo []; exit 1":                        "tsh ls failed",
	} {
		w.replaceTsh(tsh)
		w.Has(w.Run("hwagent", "hosts"), "node.example.com", "the node list for example.com is 3h old, and could not be refreshed", cause)
	}
	cluster.Login("", -time.Hour)
	w.Has(w.Run("hwagent", "hosts"), "node.example.com", "run: hwagent login")
	w.Check(os.RemoveAll(w.Path("home/.ssh/hwagent.d/nodes")))
	w.exits(1, "there is no node list for edge", "hwagent", "hosts", "--ansible")
}

func TestManyLeavesShowProgressAndOneRefusalStopsThem(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, ttl)
	w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.big", Cluster: "big", TTL: ttl}, strings.Fields("l1 l2 l3 l4 l5 l6")...).Login("", 0)
	w.User.Cancels()
	w.exits(1, "there is no node list for l6", "hwagent", "hosts")
	w.prompts(1)
	w.User.Types(testbed.PIN)
	w.InTerminal(w.Command("hwagent", "hosts")).Await("checked 7 of 7 clusters")
}

func TestUnsafeNodeNamesAreLeftOut(t *testing.T) {
	w, _ := withSSHConfig(t, keyWithoutPIN, ttl)
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.corp", Cluster: "corp"})
	w.StartTeleport(w.key, testbed.Login{Proxy: "eu.test", Cluster: "eu.corp"}).Login("", 0)
	cluster.OfflineNodes("good", "a\nProxyCommand evil", "$(evil)", "evil*", "-oevil", "evil.eu", "proxy")
	cluster.Login("", 0)
	output := w.Run("hwagent", "hosts")
	w.Has(output, "good.corp", "not listed; their IDs: 0000abcd-0000-4000-8000-000000000001")
	w.Lacks(output+w.read(w.Path("home/.ssh/hwagent.d/nodes/proxy.corp/corp/hosts")), "evil", "proxy.corp")
}

func TestShellsCompleteNodesAfterLogin(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{})
	cluster.LabelledNode("edge", "cam", nil)
	w.Run("hwagent", "login")
	w.Eventually("the leaf's host names are saved", func() bool { return exists(w.Path("home/.ssh/hwagent.d/nodes/proxy.example.com/edge/hosts")) })
	completion := testbed.Find("/usr/share/bash-completion/bash_completion")
	w.Need(completion != "", "bash-completion")
	for shell, script := range map[string]string{
		"bash": ". " + completion + `; _known_hosts_real -a -- ""; printf '%s\n' "${COMPREPLY[@]}"`,
		"fish": "__fish_print_hostnames",
		// zsh's completion helpers only work inside the line editor, so the script replaces those that _ssh_hosts calls.
		"zsh": `setopt extendedglob; autoload _ssh_hosts; _combination() { false }; _wanted() { print -l ${@[7,-1]} }; _ssh_hosts`,
	} {
		offered := w.Run(shell, "-c", script)
		w.Has(offered, "node.example.com\n", "cam.edge\n")
		w.Lacks(offered, `"`, "!", "[")
	}
	w.prompts(1)
}

func TestAnsibleInventoryWorksAndLabelsAreNotEvaluated(t *testing.T) {
	w, cluster := withValidLogin(t)
	template := "{{ lookup('pipe', 'touch " + w.Path("pwned") + "') }}"
	cluster.LabelledNode("edge", "cam", map[string]string{"env": "prod", "aws/Name": "a: b\n\u2028\x00😀", "x": template, template: strings.Repeat("y", 2000)})
	w.Write(w.Path("hosts.yml"), []byte(w.Run("hwagent", "hosts", "--ansible")))
	ansible := func(args ...string) string {
		return w.Run("env", append([]string{"LC_ALL=C.UTF-8", "PYTHONPATH=" + os.Getenv("HWAGENT_TEST_PYTHONPATH"), "ansible", "-i", "hosts.yml"}, args...)...)
	}
	w.Has(ansible("label_env_prod", "-m", "debug", "-a", "msg={{teleport_labels}}"), "cam.edge", "x={{ lookup")
	equal(t, "a label was run", exists(w.Path("pwned")), false)
	output := ansible("cluster_example_com", "--ssh-common-args=-F "+w.sshConfig()+" -o ControlMaster=no", "-m", "raw", "-a", "echo arr''ived")
	w.Has(output, "node.example.com | CHANGED", "arrived")
	w.Lacks(output, "WARNING", "cam.edge")
}

func TestJSONEscapesControlCharacters(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LabelledNode("edge", "cam", map[string]string{"x": "é\x1b\x7f\u009b\u202e\U000e0001"})
	w.Has(w.Run("hwagent", "hosts", "--json"), `"é\u001b\u007f\u009b\u202e\udb40\udc01"`)
}

func TestNodeIsVerifiedByANameInItsCertificate(t *testing.T) {
	w, _ := withSSHConfig(t, virtualkey.Key{}, ttl)
	cluster := w.StartTeleport(w.key, testbed.Login{Proxy: "proxy.corp", Cluster: "Corp", TTL: ttl}, "Leaf")
	cluster.Node("", "db", 3022)
	cluster.Node("", "Build-7", 3022)
	cluster.Node("Leaf", "db", 3022)
	cluster.Certify = func(names []string) []string { return slices.Delete(names, 2, 3) }
	cluster.Node("", "new", 3022)
	cluster.Certify = func([]string) []string { return []string{"another", "another.corp"} }
	cluster.Node("", "impostor", 3022)
	cluster.Login("", 0)
	w.awaitCluster("Leaf")
	w.refreshNodeLists()
	for _, host := range []string{"db.Corp", "db.corp", "build-7.corp", "db.Leaf", "new.corp"} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	w.sshFails("is for other names", "impostor.corp", "true")
}

func TestMixedCaseNodeIsFoundByLowercaseNameWithoutList(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.Node("", "Build-7", 3022)
	w.runWithInput(0, testbed.PIN+"\n", "unlock")
	equal(t, "the output", w.ssh("build-7.example.com", "echo in"), "in\n")
}

func TestMistypedNodeGetsSuggestions(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LabelledNode("edge", "camera", nil)
	cluster.OfflineNodes("asleep")
	w.refreshNodeLists()
	w.Lacks(w.sshFails("did you mean node.example.com?", "ndoe.example.com", "true"), "offline")
	w.sshFails("did you mean camera.edge?", "camera.example.com", "true")
	w.sshFails("hwagent hosts", "nothing-alike.example.com", "true")
	w.sshFails("offline", "asleep.example.com", "true")
	for _, typed := range []string{"camera", "camra.edge", "camera.egde"} {
		w.Has(w.Run("hwagent", "doctor", typed), "did you mean camera.edge?", "[no-such-node]")
	}
	w.Lacks(w.Run("hwagent", "doctor", "localhost"), "no-such-node")
}

func TestRefreshDoesNotPromptAfterLock(t *testing.T) {
	w, _ := withValidLogin(t)
	w.Check(w.sign(ttl))
	w.Run("cp", "-P", "bin/tsh", "tsh")
	w.replaceTsh(w.Program + " lock >&2; exec " + w.Path("tsh") + ` "$@"`)
	w.exits(1, "tsh ls failed", "hwagent", "route", "--renew", "example.com")
	w.prompts(1)
	equal(t, "tries left", w.card.Tries(), 3)
}

func TestTshProxyCommandOnCommandLineReachesListedNode(t *testing.T) {
	w, _ := withValidLogin(t)
	w.refreshNodeLists()
	equal(t, "the output", w.ssh("-o", "ProxyCommand=tsh proxy ssh --cluster=example.com %h:0", "node.example.com", "echo in"), "in\n")
}

func TestPickerGetsSavedListWithoutPrompt(t *testing.T) {
	w, cluster := withValidLogin(t)
	pick := func() string {
		t.Helper()
		w.ageNodeLists(time.Hour)
		s := w.scriptInTerminal(w.Program + " hosts | sed 's/^/picked /'")
		equal(t, "exit status", s.Status(), 0)
		s.Await("picked node.example.com")
		return s.Shown.String()
	}
	pick() // There is no list yet, so this has to ask.
	w.prompts(1)

	cluster.OfflineNodes("a-new")
	w.Run("hwagent", "lock")
	w.Lacks(pick(), "a-new.example.com", "hwagent:")
	w.prompts(1)

	w.Check(w.sign(ttl))
	w.Has(pick(), "picked a-new.example.com")
	w.prompts(2)

	// These still get a current list, at the cost of a PIN.
	for i, command := range []string{"hosts", "hosts >list; cat list", "hosts --json | cat", "hosts --ansible | cat"} {
		name := fmt.Sprint("added", i)
		cluster.OfflineNodes(name)
		w.Run("hwagent", "lock")
		w.ageNodeLists(time.Hour)
		s := w.scriptInTerminal(w.Program + " " + command)
		s.Await(name + ".example.com")
		equal(t, "exit status", s.Status(), 0)
	}
}
