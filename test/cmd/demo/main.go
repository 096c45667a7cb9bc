//go:build linux

// Command demo shows an installation, a login and ssh on a virtual YubiKey. scripts/demo runs it.
package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

const ttl = 15 * time.Minute

func step(title string) { fmt.Printf("\n== %s\n", title) }

func show(output string) {
	fmt.Println("   " + strings.ReplaceAll(strings.TrimSpace(output), "\n", "\n   "))
}

func main() { testbed.RunScript(demo) }

func demo(script *testbed.Script) {
	expect := func(holds bool, what string) {
		if !holds {
			script.Fatal("expected " + what)
		}
	}
	step("Starting a private pcscd, a virtual YubiKey, and a stand-in for a Teleport cluster with two real sshds")
	b := testbed.New(script)
	card := b.NewCard(testbed.USB1, virtualkey.Config{Timings: virtualkey.Realistic})
	private := b.NewKey(card, 0x9c, virtualkey.Key{})
	card.SetCertificate(private.ID, b.Marker("e-mail"), false)
	cluster := b.StartTeleport(b.NewKey(card, 0x9e, virtualkey.Key{}), testbed.Login{TTL: ttl}, "edge")
	nodes := []*testbed.SSHD{cluster.Node("", "node", 3022), cluster.Node("edge", "agentless", 22)}
	show("Slot 9e holds the Teleport key. Slot 9c holds a key for e-mail, without Teleport's marker.")

	step("scripts/install --ssh-config, into a home of its own and with a stand-in for systemctl")
	install(b)

	step("hwagent login, which runs a stand-in for tsh on Teleport's api module")
	show(b.Run("hwagent", "login", "--proxy", testbed.Proxy, "--user", testbed.UserName))
	config := b.Path("home/.ssh/config")
	b.Eventually("the configuration has the cluster", func() bool {
		return strings.Contains(b.Run("ssh", "-F", config, "-G", nodes[1].Name), "proxycommand")
	})

	for _, node := range nodes {
		step("ssh " + node.Name + ", with OpenSSH and no SSH_AUTH_SOCK")
		show(b.Run("ssh", sshArgs(b, node)...))
		expect(strings.Contains(node.Log.String(), "-CERT"), "a login by certificate")
	}
	step("hwagent's PIN prompt said")
	for _, d := range b.User.Dialogs() {
		show("| " + strings.ReplaceAll(d.Text, "\n", "\n| "))
	}

	expect(len(b.User.Dialogs()) == 1, "one PIN for the login and both nodes")

	step("The next morning, the login has expired and the PIN is gone. The same ssh logs in: one PIN, and the password.")
	cluster.Login("", -time.Hour)
	b.Run("hwagent", "lock")
	b.Env = append(b.Env, "STANDIN_LOGIN=password")
	morning := b.InTerminal(b.Command("ssh", sshArgs(b, nodes[0])...))
	morning.Await("Enter password")
	morning.Press(testbed.Password + "\r")
	morning.Await("logged in as " + testbed.Account())
	show("| " + strings.ReplaceAll(b.User.Dialogs()[1].Text, "\n", "\n| "))
	show(morning.Shown.String())
	expect(morning.Status() == 0 && cluster.Logins.Load() == 2, "a second tsh login")
	b.Run("tsh", "ls", "--format=json")

	step("Asking for the unmarked slot")
	err := b.GRPC().SignWith(context.Background(), private, ttl)
	expect(err != nil, "a refusal")
	show(status.Convert(err).Message())

	step("hwagent status")
	show(b.Run("hwagent", "status"))

	expect(len(b.User.Dialogs()) == 2, "one PIN prompt each day")
	b.Run("hwagent", "uninstall")
	expect(!card.Unlocked(), "a locked card")
	step("Done: one PIN prompt on each of two days, and slot 9c stayed hidden. Cleaning up.")
}

// sshArgs returns arguments that keep ssh from using the files of the user who runs the demo.
func sshArgs(b *testbed.Bed, node *testbed.SSHD) []string {
	return []string{
		"-F", b.Path("home/.ssh/config"), "-o", "IdentityFile=none", "-o", "UserKnownHostsFile=/dev/null",
		node.Name, "echo logged in as $USER",
	}
}

// install runs scripts/install in the testbed, but with the Go caches of the user who runs the demo.
func install(b *testbed.Bed) {
	b.StandinSystemctl()
	caches, err := exec.Command("go", "env", "GOCACHE", "GOMODCACHE", "GOPROXY", "GOFLAGS").Output()
	b.Check(err)
	cache, err := os.UserCacheDir()
	b.Check(err)
	env := append(os.Environ(), "XDG_CACHE_HOME="+cache, "XDG_CONFIG_HOME=", "TELEPORT_HOME=", "TELEPORT_KEY_AGENT_DIR=")
	env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, "HWAGENT_") })
	for i, value := range strings.Split(string(caches), "\n")[:4] {
		env = append(env, []string{"GOCACHE", "GOMODCACHE", "GOPROXY", "GOFLAGS"}[i]+"="+value)
	}
	b.Env = append(b.Env, "SSH_AUTH_SOCK=")
	cmd := b.Command(filepath.Join(testbed.Root(), "scripts", "install"), "--ssh-config", "--pinentry", b.Path("bin/pinentry"))
	cmd.Env = append(env, cmd.Env...)
	output, err := cmd.CombinedOutput()
	show(strings.ReplaceAll(string(output), b.Path("home"), "~"))
	b.Check(err)
	b.Program = b.Path("home/.local/bin/hwagent")
}
