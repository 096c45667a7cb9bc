//go:build linux

package e2e

import (
	"os"
	"strings"
	"testing"

	"hwagent/test/internal/virtualkey"
)

// These tests check which tsh the SSH configuration runs.

func TestChosenTshIsNeverReplaced(t *testing.T) {
	w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
	cluster.Node("", "node", 3022)
	cluster.Login("", 0)
	chosen := w.Script("chosen", `touch "$HOME/chosen"; exec tsh "$@"`)
	w.Run("hwagent", "ssh-config", "--install", "--tsh", chosen)

	w.Check(os.Rename(chosen, chosen+".away"))
	w.addClusters(1)
	w.awaitCluster("c1") // The agent has rewritten the file while the tsh was missing.
	w.sshFails("cannot find "+chosen, "node.example.com", "true")
	w.exits(1, "cannot find "+chosen, "hwagent", "login")
	w.Run("hwagent", "ssh-config", "--install")
	w.Has(w.generatedConfig(), chosen)

	w.Check(os.Rename(chosen+".away", chosen))
	w.Check(os.RemoveAll(w.Path("home/chosen")))
	w.ssh("node.example.com", "true")
	equal(t, "the chosen tsh has run", exists(w.Path("home/chosen")), true)

	w.Run("hwagent", "ssh-config", "--install", "--tsh", "tsh")
	w.Lacks(w.generatedConfig(), chosen, "tsh-chosen")
}

func TestFallbackTshNeverBelongsToAnotherUser(t *testing.T) {
	const nobody = 65534
	for name, expose := range map[string]func(w *world) error{
		"the file":          func(w *world) error { return os.Lchown(w.Path("home/bin/tsh"), nobody, nobody) },
		"the link's target": func(w *world) error { return os.Chown(w.Path("target"), nobody, nobody) },
		"the folder":        func(w *world) error { return os.Chown(w.Path("home/bin"), nobody, nobody) },
		"an intermediate link": func(w *world) error {
			w.Check(os.Rename(w.Path("target"), w.Path("end")))
			w.Check(os.Symlink("end", w.Path("target")))
			return os.Lchown(w.Path("target"), nobody, nobody)
		},
		"a world-writable folder": func(w *world) error { return os.Chmod(w.Path("home/bin"), 0o777) },
	} {
		t.Run(name, func(t *testing.T) {
			w, cluster := withSSHConfig(t, virtualkey.Key{}, ttl)
			w.SkipWithout(os.Geteuid() == 0, "root, to change a file's owner")
			cluster.Node("", "node", 3022)
			cluster.Login("", 0)
			w.Write(w.Path("target"), []byte("#!/bin/sh\ntouch \"$HOME/ran\"\n"))
			w.Check(os.Chmod(w.Path("target"), 0o755))
			w.Check(os.MkdirAll(w.Path("home/bin"), 0o755))
			w.Check(os.Symlink(w.Path("target"), w.Path("home/bin/tsh")))
			w.Check(expose(w))

			w.addClusters(1)
			w.awaitCluster("c1")
			w.Check(os.Remove(w.Path("bin/tsh")))
			w.Check(os.Remove(w.Path("home/.ssh/hwagent.d/ssh/match")))
			w.Eventually("the agent rewrites its files", func() bool { return exists(w.Path("home/.ssh/hwagent.d/ssh/match")) })
			equal(t, "the file names that tsh", strings.Contains(w.generatedConfig(), w.Path("home/bin/tsh")), false)
			w.sshFails("cannot find", "node.example.com", "true")
			equal(t, "that tsh has run", exists(w.Path("home/ran")), false)
		})
	}
}
