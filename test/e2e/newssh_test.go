//go:build linux

package e2e

import (
	"os"
	"testing"

	"golang.org/x/crypto/ssh"

	"hwagent/test/internal/testbed"
)

// useNewSSH makes OpenSSH 10.5 the world's ssh.
func (w *world) useNewSSH() {
	w.t.Helper()
	folder := os.Getenv("HWAGENT_TEST_NEW_OPENSSH")
	w.SkipWithout(folder != "", "OpenSSH 10.5 (scripts/test installs it with micromamba)")
	w.OtherSSH = folder + "/ssh"
	w.Has(w.Run("ssh", "-V"), "OpenSSH_10.5")
}

func TestNewSSHOffersUsersKeysFirst(t *testing.T) {
	w := running(t)
	cluster := w.addClusters(1)[0]
	trusting := cluster.PlainSSHD("trusting")
	node := cluster.Node("", "node", 3022)
	outside := w.StartTeleport(w.key, testbed.Login{Proxy: "unknown.test"}).PlainSSHD("outside")
	w.useNewSSH()
	equal(t, "offers when the user has no other keys", w.offeredKeys(trusting.Args("true")), "c1")

	w.Write(outside.Authorized, ssh.MarshalAuthorizedKey(w.addSoftwareKeys(2)[1]))
	equal(t, "offers to a host that accepts one of the user's keys", w.offeredKeys(outside.Args("true")), "own0, own1")
	equal(t, "offers to a node", w.offeredKeys(node.Args("true")), "c1")
	login := cluster.Login("", 0)
	w.Run("ssh", trusting.Args("true", "-o", "CertificateFile="+login.CertPath)...)
}

func TestNewSSHForwardsUsersAgentToNode(t *testing.T) {
	w, _ := withSeveralAgents(t)
	w.useNewSSH()
	equal(t, "with -A", w.forwardedKeys("-F", w.sshConfig(), "-A", "node.example.com"), "big-key")
	equal(t, "with hwagent's socket named explicitly", w.forwardedKeys("-F", w.sshConfig(), "-o", "ForwardAgent="+w.SSHSocket, "node.example.com"), "added-key")
}
