//go:build linux

package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"hwagent/internal/openssh/wire"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

// These tests check compatibility with earlier releases, using what those accepted and wrote. scripts/test-api does the
// same for the Go API.

// releasedFile returns a file from test/release/testdata, with this world's paths filled in.
func (w *world) releasedFile(name string) string {
	return strings.NewReplacer("@BED@", w.Dir, "@PROGRAM@", w.Program).Replace(w.read("../release/testdata/" + name))
}

func TestReleasedCommandsAndFlags(t *testing.T) {
	w := newWorld(t)
	for line := range strings.Lines(w.releasedFile("commands")) {
		words := strings.Fields(line)
		w.exits(0, "Usage:\n  hwagent "+words[0]+" ", "hwagent", slices.Insert(words, 1, "--help")...)
	}
	w.exits(0, "hwagent ", "hwagent", "--version")
}

// jsonPaths lists the paths in a JSON value, each followed by the type of its value.
func jsonPaths(path string, value json.RawMessage) (all []string) {
	var object map[string]json.RawMessage
	var array []json.RawMessage
	_ = json.Unmarshal(value, &object)
	_ = json.Unmarshal(value, &array)
	for name, member := range object {
		all = append(all, jsonPaths(path+"."+name, member)...)
	}
	for _, element := range array {
		all = append(all, jsonPaths(path+"[]", element)...)
	}
	return append(all, path+" "+cmp.Or(map[byte]string{'{': "object", '[': "array", '"': "string", 't': "bool", 'f': "bool", 'n': "null"}[value[0]], "number"))
}

func TestReleasedJSON(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	w.card.SetCertificate(0x9a, []byte("junk"), false)
	w.NewCard(testbed.USB2, virtualkey.Config{NoPIV: true})
	w.Check(w.serve().sign(ttl))
	w.fails(w.signSSH(testbed.NewSSHSigner().PublicKey()))
	key := addedKey("x")
	key.LifetimeSecs = 3600
	w.Check(w.SSH().Add(key))
	status := w.Run("hwagent", "status", "--json")
	report, _ := w.Try("hwagent", "doctor", "--json")
	w.PCSC.Stop()
	w.agent.Kill()
	w.serve("--agent-dir", w.login.CertPath) // This is not a folder.
	w.Eventually("status reports that pcscd is missing", func() bool { return w.status().ServiceError != "" })
	for name, outputs := range map[string][]string{"status.json": {status, w.Run("hwagent", "status", "--json")}, "doctor.json": {report}} {
		var have []string
		for _, output := range outputs {
			have = append(have, jsonPaths("", []byte(output))...)
		}
		for _, field := range jsonPaths("", []byte(w.releasedFile(name))) {
			equal(t, name+" has "+field, slices.Contains(have, field), true)
		}
	}
}

func TestReleasedJSONOfAHost(t *testing.T) {
	w, _ := withValidLogin(t)
	w.addToConfig("Host *.lan.example.com\n ProxyJump bastion\n")
	for name, host := range map[string]string{"doctor-host.json": "node.example.com", "doctor-route.json": "nas.lan.example.com"} {
		have := jsonPaths("", []byte(w.Run("hwagent", "doctor", "--json", host)))
		for _, field := range jsonPaths("", []byte(w.releasedFile(name))) {
			equal(t, name+" has "+field, slices.Contains(have, field), true)
		}
	}
}

func TestReleasedJSONOfHosts(t *testing.T) {
	w, cluster := withValidLogin(t)
	cluster.LabelledNode("", "web", map[string]string{"env": "prod"})
	cluster.OfflineNodes("a b")
	have := jsonPaths("", []byte(w.Run("sh", "-c", w.Program+" hosts --json 2>/dev/null")))
	for _, field := range jsonPaths("", []byte(w.releasedFile("hosts.json"))) {
		equal(t, "hosts.json has "+field, slices.Contains(have, field), true)
	}
}

func TestReleasedDoctorCodes(t *testing.T) {
	w := newWorld(t)
	sources, _ := filepath.Glob("../*/*_test.go")
	var source string
	for _, path := range sources {
		source += w.read(path)
	}
	for code := range strings.FieldsSeq(w.releasedFile("doctor-codes")) {
		inTable := slices.ContainsFunc(findings, func(f finding) bool { return f.code == code })
		hasOwnTest := strings.Contains(source, `"`+code+`"`) || strings.Contains(source, "["+code)
		equal(t, "a test covers the doctor code "+code, inTable || hasOwnTest, true)
	}
}

func TestReleasedControlExtension(t *testing.T) {
	w := running(t)
	const serial = "\x00\xbc\x61\x4e"
	conn := w.Dial(w.SSHSocket)
	for _, c := range [][3]string{
		{"\x05tries" + serial, "\x06", `{"tries":3}`},
		{"\x06unlock" + serial + "111111", "\x1c", "wrong PIN"},
		{"\x06unlock" + serial + testbed.PIN, "\x06", `{"kept_nanoseconds":900000000000}`},
		{"\x06status", "\x06", `{"version":"`},
		{"\x05build", "\x06", `{"version":"`},
		{"\x04lock", "\x06", `{}`},
	} {
		answer := w.callAgent(conn, []byte("\x1b\x00\x00\x00\x12control-v1@hwagent\x00\x00\x00"+c[0]))
		body, _, _ := wire.CutString(answer[1:])
		equal(t, fmt.Sprintf("the answer %q to %q is as expected", answer, c[0]), string(answer[:1]) == c[1] && strings.HasPrefix(string(body), c[2]), true)
	}
	equal(t, "PIN time left", w.status().Cards[0].PINSecondsLeft, 0)
}

func TestReleasedUnitsAndSSHConfig(t *testing.T) {
	for _, release := range []string{"b75475f", "ab6ea9d", "bfa7d87", "704a774"} {
		t.Run(release, func(t *testing.T) { testUnitsAndSSHConfig(t, release+"/") })
	}
}

func testUnitsAndSSHConfig(t *testing.T, release string) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl})
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	w.addClusters(7)
	setting := func(unit, name string) string {
		return regexp.MustCompile("(?m)^" + name + "=(.*)").FindStringSubmatch(w.releasedFile(release + unit))[1]
	}
	args := []string{"--listen", setting("hwagent.socket", "ListenStream")}
	for _, entry := range w.Env {
		args = append(args, "--setenv", entry)
	}
	w.Check(os.Mkdir(filepath.Dir(w.SSHSocket), 0o700))
	w.agent = w.Start(w.Command("systemd-socket-activate", append(args, "sh", "-c", "exec "+setting("hwagent.service", "ExecStart"))...))
	w.agent.Await("Listening")
	equal(t, "forwarding", w.status().Forwarding, "confirm")

	w.Write(w.sshConfig(), []byte(w.releasedFile(release+"ssh-config")))
	equal(t, "the output", w.ssh("node.example.com", "echo in"), "in\n")
	w.prompts(1)

	// uninstall finds the units where that release put them.
	w.StandinSystemctl()
	for _, unit := range []string{"hwagent.service", "hwagent.socket"} {
		w.Write(w.Path("home/.config/systemd/user/"+unit), []byte(w.releasedFile(release+unit)))
	}
	w.Run("hwagent", "uninstall")
	left, _ := os.ReadDir(w.Path("home/.config/systemd/user"))
	equal(t, "units left", len(left), 0)
}

// In this release, hwagent.conf starts with a line for each setting.
func TestReleasedIncludeKeepsItsSettings(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{})
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl}, "edge")
	cluster.Node("edge", "node", 3022)
	cluster.Login("", 0)
	w.Check(os.Mkdir(w.Path("my tools"), 0o700))
	w.Check(os.Symlink(w.Script("chosen", `touch "$HOME/chosen"; exec tsh "$@"`), w.Path("my tools/tsh")))
	w.Write(w.sshConfig(), []byte(w.releasedFile("ab6ea9d/config")+"IdentityFile none\nUserKnownHostsFile /dev/null\n"))
	w.Write(w.Path("home/.ssh/hwagent.conf"), []byte(w.releasedFile("ab6ea9d/hwagent.conf")))
	w.serve("--ssh-socket", w.Path("moved.sock"))
	w.addClusters(1)
	w.awaitCluster("c1")
	equal(t, "the output", w.ssh("node.edge", "echo in"), "in\n")
	equal(t, "the tsh of --tsh has run", exists(w.Path("home/chosen")), true)
}

// installReleasedFiles fills ~/.ssh with what a release wrote there.
func (w *world) installReleasedFiles(release string) {
	w.Check(os.Mkdir(w.Path("my tools"), 0o700))
	w.Check(os.Symlink(w.Script("chosen", `touch "$HOME/chosen"; exec tsh "$@"`), w.Path("my tools/tsh")))
	w.Write(w.sshConfig(), []byte(w.releasedFile(release+"/config")+w.batchSettings()))
	w.Write(w.Path("home/.ssh/hwagent.conf"), []byte(w.releasedFile(release+"/hwagent.conf")))
	w.Check(fs.WalkDir(os.DirFS("../release/testdata/"+release), "hwagent.d", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			w.Write(w.Path("home/.ssh/"+path), []byte(w.releasedFile(release+"/"+path)))
		}
		return err
	}))
}

func TestReleasedStateKeepsItsClusters(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl}, "edge")
	cluster.Node("edge", "agentless", 22)
	cluster.Node("", "db", 3022)
	cluster.Login("", 0)
	old := w.StartTeleport(w.key, testbed.Login{Proxy: "old.test", Cluster: "old"})
	old.Node("", "node", 3022)
	w.installReleasedFiles("bfa7d87")
	w.serve("--ssh-socket", w.Path("moved.sock"))
	w.addClusters(1)
	w.awaitCluster("c1")
	for _, host := range []string{"agentless.edge", "db", "node.old"} {
		w.Has(w.ssh(host, "echo arr''ived"), "arrived")
	}
	equal(t, "the remembered user", old.Users.String(), "ana\n")
	equal(t, "the tsh of --tsh has run", exists(w.Path("home/chosen")), true)
}

func TestFormat3KeepsItsAcceptedLeavesAndNodeLists(t *testing.T) {
	w := loggedIn(t, virtualkey.Config{}, virtualkey.Key{PIN: virtualkey.PINNever})
	cluster := w.StartTeleport(w.key, testbed.Login{TTL: ttl}, "edge", "example.org")
	cluster.Node("edge", "agentless", 22)
	cluster.Node("", "db", 3022)
	cluster.Node("example.org", "cam", 3022)
	cluster.Login("", 0)
	w.installReleasedFiles("704a774")
	w.serve("--ssh-socket", w.Path("moved.sock"))
	w.addClusters(1)
	w.awaitCluster("c1")
	for _, cache := range []string{"answers", "ssh/asking", "nodes/proxy.example.com/example.com/absent"} {
		w.Eventually(cache+" is removed", func() bool { return !exists(w.Path("home/.ssh/hwagent.d/" + cache)) })
	}
	w.Has(w.Run("hwagent", "hosts", "--cached", "env=prod"), "web.example.com")
	for _, host := range []string{"agentless.edge", "db", "cam.example.org"} {
		equal(t, host, w.ssh(host, "echo in"), "in\n")
	}
	equal(t, "the tsh of --tsh has run", exists(w.Path("home/chosen")), true)
}
