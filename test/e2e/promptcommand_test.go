//go:build linux

package e2e

import (
	"os"
	"strings"
	"testing"

	"hwagent/internal/control"
	"hwagent/test/internal/testbed"
	"hwagent/test/internal/virtualkey"
)

func TestPromptAndStatusShowUsersCommand(t *testing.T) {
	w, cluster := withExpiredLogin(t, virtualkey.Key{Touch: virtualkey.TouchCached})
	cluster.Login("", 0)
	folder := w.Path("my\nwork")
	w.Check(os.Mkdir(folder, 0o700))
	w.Run("git", "init", "-q", "--bare", "repository")
	w.Run("git", "init", "-q", folder)
	w.Run("git", "-C", folder, "remote", "add", "origin", "node.example.com:"+w.Path("repository"))
	w.Env = append(w.Env, "GIT_SSH_COMMAND=ssh -F "+w.sshConfig())
	w.Run("sh", "-c", `cd "$0" && git fetch; true`, folder)

	shown := w.Path(`my\nwork`)
	login := "SSH login to node.example.com as " + testbed.Account()
	w.Has(w.awaitPrompt(1).Text, "YubiKey 12345678\nCommand: git fetch\nFor: "+login+"\n")
	status := w.Run("hwagent", "status")
	_, uses, _ := strings.Cut(status, "COMMAND AND PURPOSE\n")
	equal(t, "lines in\n"+uses, strings.Count(uses, "\n"), 1)
	w.Has(uses, "git fetch, in "+shown+", slot 9e: "+login)
	w.Has(status, "Leaves of example.com: edge\n")
	all, err := control.Client(w.SSHSocket).Status(t.Context())
	w.Check(err)
	equal(t, "entries in JSON", len(all.Recent), 4)
}

func TestPromptShowsCommandAndNotItsShell(t *testing.T) {
	w, _ := withValidLogin(t)
	w.shell("bash").run("reach")
	w.Has(w.awaitPrompt(1).Text, "\nCommand: ssh -F ")
}
