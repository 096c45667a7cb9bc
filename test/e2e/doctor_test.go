//go:build linux

package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gravitational/teleport/api/utils/keys"
	"golang.org/x/crypto/ssh"

	"hwagent/internal/command/doctor"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const broken, warning = doctor.Broken, doctor.Warning

// A finding is a problem that doctor must report, with the function that causes it.
type finding struct {
	code     string
	severity doctor.Severity
	words    string
	cause    func(w *world)
}

var findings = []finding{
	{"pcscd-missing", broken, "pcscd.socket", func(w *world) { w.PCSC.Stop() }},
	{"pcscd-refused", broken, "polkit.addRule", func(w *world) {
		// When polkit denies access, pcscd closes the connection without an answer.
		w.PCSC.Stop()
		l, err := net.Listen("unix", w.Path("pcscd.comm"))
		w.Check(err)
		w.Cleanup(func() { l.Close() })
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				_, _ = io.ReadFull(conn, make([]byte, 20))
				conn.Close()
			}
		}()
	}},
	{"no-card", broken, "no YubiKey", func(w *world) { w.PCSC.Unplug(testbed.USB1) }},
	{"no-card", broken, "plug in YubiKey 12345678", func(w *world) {
		w.PCSC.Unplug(testbed.USB1)
		w.NewCard(testbed.USB2, virtualkey.Config{})
	}},
	{"no-piv", warning, "--enable PIV", func(w *world) { w.NewCard(testbed.USB2, virtualkey.Config{NoPIV: true}) }},
	{"card-unreadable", broken, "cannot be read", func(w *world) { w.NewCard(testbed.USB2, virtualkey.Config{HiddenSerial: true}) }},
	{"card-shared", warning, "tsh login", func(w *world) { w.startBrowser() }},
	{"card-busy", broken, "scdaemon", func(w *world) { w.PCSC.Hold(testbed.USB1) }},
	{"slot-unmarked", broken, "hwagent setup --mark-only --slot 9e", func(w *world) {
		w.Login(w.key, testbed.Login{Proxy: "second.test", TTL: ttl})
		w.card.SetCertificate(w.key.ID, nil, false)
	}},
	{"slot-unreadable", broken, "slot 9e", func(w *world) { w.card.SetCertificate(w.key.ID, []byte("junk"), false) }},
	{"slot-wrong-key", broken, "slot 9e of YubiKey 12345678 no longer holds", func(w *world) { w.NewKey(w.card, w.key.ID, virtualkey.Key{}) }},
	{"login-expired", broken, "hwagent login --proxy=proxy.example.com:443 --user=alice@example.com", func(w *world) { w.Login(w.key, testbed.Login{Valid: -time.Hour}) }},
	{"login-expired", warning, "old.test", func(w *world) {
		w.Login(w.key, testbed.Login{Proxy: "old.test", Valid: -time.Hour, NotCurrent: true})
	}},
	{"no-login", warning, "hwagent login", func(w *world) { w.Logout() }},
	{"pin-blocked", broken, "unblock-pin", func(w *world) { w.card.SetPIN(testbed.PIN, 0) }},
	{"pin-last-try", warning, "hwagent unlock", func(w *world) { w.card.SetPIN(testbed.PIN, 1) }},
	{"factory-pin", broken, "change-pin", func(w *world) { w.card.SetPIN("123456", 3) }},
	{"no-prompt", broken, "hwagent unlock", func(w *world) {
		w.agent.Kill()
		w.ServeCommand(w.Command("hwagent", "serve"))
	}},
	{"no-prompt", broken, "hwagent unlock", func(w *world) {
		w.agent.Kill()
		w.fails(w.serve("--pinentry", "false").sign(ttl))
	}},
	{"no-prompt", broken, "in a terminal", func(w *world) {
		w.agent.Kill()
		w.serve("--pinentry", w.Tool("pinentry-curses"))
	}},
	{"upstream-unusable", warning, "gone.sock", func(w *world) {
		w.agent.Kill()
		w.serve("--upstream", "gone.sock")
	}},
	{"auth-sock-elsewhere", broken, "hwagent env", func(w *world) { w.Env = append(w.Env, "SSH_AUTH_SOCK=/nowhere") }},
	{"no-tsh", broken, "--tsh", func(w *world) {
		w.agent.Kill()
		w.StartTeleport(w.key, testbed.Login{TTL: ttl}).Login("", 0)
		w.Env = append(w.Env, "PATH=/nowhere", "SSH_AUTH_SOCK=")
		w.serve().Run("hwagent", "ssh-config", "--install", "--tsh", "/gone/tsh")
	}},
	{"ssh-config-unreadable", broken, "line 1: Bad configuration option: prot", func(w *world) {
		w.Write(w.sshConfig(), []byte("Prot 22\n"))
	}},
	{"ssh-config-unreadable", broken, "Bad owner or permissions", func(w *world) {
		w.Write(w.sshConfig(), []byte("Include shared\n"))
		w.Write(w.Path("home/.ssh/shared"), nil)
		w.Check(os.Chmod(w.Path("home/.ssh/shared"), 0o666))
	}},
	{"include-not-in-force", broken, "ssh-config --install", func(w *world) {
		w.Run("hwagent", "ssh-config", "--install", "--tsh", "true")
		w.Write(w.sshConfig(), []byte("Host other\n"+includeLine+"\n"))
	}},
	{"no-host-ca", broken, "lacks the CA of example.com", func(w *world) {
		key := string(ssh.MarshalAuthorizedKey(w.key.SSH()))
		w.Write(w.Path("home/.tsh/known_hosts"), []byte("*.example.com "+key+"@cert-authority *.other.example.com "+key))
		w.Run("hwagent", "ssh-config", "--install", "--tsh", "true")
	}},
	{"cluster-left-alone", warning, "Host *.example.com !node*", func(w *world) {
		w.StartTeleport(w.key, testbed.Login{TTL: ttl}).Login("", 0)
		w.Write(w.nodeListPath(testbed.Cluster), nil) // With a fresh node list, the installation does not prompt.
		w.Write(w.sshConfig(), []byte("Host *.example.com\n ProxyJump bastion\n"))
		w.Run("hwagent", "ssh-config", "--install")
	}},
	{"p384-key", warning, "cannot use through the agent for TLS", func(w *world) {
		key := w.NewKey(w.card, w.key.ID, virtualkey.Key{Signer: virtualkey.NewSigner(virtualkey.P384)})
		w.Login(key, testbed.Login{TTL: ttl})
	}},
	{"tsh-file-broken", warning, "proxy.example.com.yaml cannot be read", func(w *world) { w.Write(filepath.Join(w.TshHome, "proxy.example.com.yaml"), []byte("{{")) }},
	{"tsh-file-broken", warning, "piv_pin_cache_ttl", func(w *world) {
		w.Write(filepath.Join(w.TshHome, "keys/second/bob-ssh/placeholder"), nil)
		w.Write(filepath.Join(w.TshHome, "second.yaml"), []byte("piv_pin_cache_ttl: soon"))
	}},
	{"tsh-file-broken", warning, "half-cert.pub", func(w *world) {
		w.Write(filepath.Join(filepath.Dir(w.login.CertPath), "half-cert.pub"), []byte("ssh-"))
	}},
	{"tsh-file-broken", warning, "PEM", func(w *world) {
		w.Write(w.Login(w.key, testbed.Login{Proxy: "second.test", NotCurrent: true}).KeyPath, []byte("-----BEGIN"))
	}},
	{"agent-not-running", broken, "hwagent install", func(w *world) {
		w.StandinSystemctl()
		w.agent.Kill()
	}},
	{"agent-locked", broken, "ssh-add -X", func(w *world) { w.Check(w.SSH().Lock([]byte("x"))) }},
	{"other-agent", broken, "hardwareKeyAgent.enabled", func(w *world) {
		w.agent.Kill()
		w.Check(os.Remove(filepath.Join(w.AgentDir, "agent.sock")))
		w.OpenSSHAgent(filepath.Join(w.AgentDir, "agent.sock"))
	}},
	{"agent-dir-differs", broken, "TMPDIR", func(w *world) { w.Env = append(w.Env, "TMPDIR="+w.Path("home")) }},
	{"tsh-home-differs", broken, "--tsh-home", func(w *world) { w.Env = append(w.Env, "TELEPORT_HOME="+w.Path("elsewhere")) }},
	{"plain-hardware-key", warning, "per-session MFA", func(w *world) {
		w.Login(w.key, testbed.Login{TTL: ttl, Policy: keys.PrivateKeyPolicyHardwareKey})
	}},
	{"pin-caching-off", warning, "pin_cache_ttl", func(w *world) { w.Login(w.key, testbed.Login{}) }},
	{"too-many-keys", warning, "IdentitiesOnly", func(w *world) {
		for range 5 {
			w.Check(w.SSH().Add(addedKey("x")))
		}
	}},
}

func TestDoctorFindsEachCauseOnce(t *testing.T) {
	for _, want := range findings {
		t.Run(want.code, func(t *testing.T) {
			w := running(t)
			w.Env = append(w.Env, "HWAGENT_PINENTRY="+w.Path("bin/pinentry"))
			if want.code == "no-prompt" {
				w.Env = w.Env[:len(w.Env)-1]
			}
			equal(t, "the report before the fault", w.Run("hwagent", "doctor"), "Nothing is broken.\n")
			want.cause(w)
			status := map[doctor.Severity]int{broken: 1}[want.severity]
			var report doctor.Report
			w.Check(json.Unmarshal([]byte(w.exits(status, "", "hwagent", "doctor", "--json")), &report))
			if len(report.Findings) != 1 || report.Findings[0].Code != want.code || report.Findings[0].Severity != want.severity {
				t.Fatalf("got %+v", report)
			}
			problem, _, _ := strings.Cut(report.Findings[0].Problem, "; likely programs") // Other tests change the rest of the text.
			w.Has(w.exits(status, want.words, "hwagent", "doctor"), fmt.Sprintf("%s: %s", want.severity, problem), " ["+want.code+"]\n  fix: ")
			w.prompts(0)
			equal(t, "PINs sent to the card", count(w.card.Log(), virtualkey.Command.IsPINTry), 0)
		})
	}
}

func TestDoctorFindsTheMemlockLimit(t *testing.T) {
	p := newWorld(t).startUnprivileged(`ulimit -l 8 && exec "$0" doctor`)
	equal(t, "exit status", p.Status(), 1)
	equal(t, p.Output.String(), strings.Contains(p.Output.String(), "[memlock]\n  fix: raise it with `ulimit -l"), true)
}

func TestDoctorAcceptsTeleportConnectBesideSSHOnly(t *testing.T) {
	w := running(t, "--ssh-only")
	w.Check(os.Mkdir(w.AgentDir, 0o700))
	w.OpenSSHAgent(filepath.Join(w.AgentDir, "agent.sock"))
	equal(t, "report", w.Run("hwagent", "doctor"), "Nothing is broken.\n")
}

func TestDoctorsFixForAnotherTshHomeKeepsTheCurrentOne(t *testing.T) {
	w := running(t)
	w.Env = append(w.Env, "TELEPORT_HOME="+w.Path("elsewhere"))
	report := w.exits(1, "[tsh-home-differs]", "hwagent", "doctor")
	w.Has(report, "--tsh-home="+w.TshHome+" ", "--tsh-home="+w.Path("elsewhere"))
}
