//go:build linux

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"hwagent/internal/files"
)

// These tests damage the files that hwagent generates.

var generatedFiles = []string{
	"hwagent.conf", "hwagent.d/ssh/match", "hwagent.d/ssh/route", "hwagent.d/ssh/verify", "hwagent.d/ssh/known_hosts",
	"hwagent.d/nodes/proxy.example.com/example.com/hosts",
}

var damages = map[string]func(w *world, path string){
	"emptied":        func(w *world, path string) { w.Write(path, nil) },
	"truncated":      func(w *world, path string) { w.Write(path, []byte(w.read(path)[:len(w.read(path))*2/3])) },
	"overwritten":    func(w *world, path string) { w.Write(path, []byte("\xff\x00 not \"a keyword\n")) },
	"appended to":    func(w *world, path string) { w.Write(path, []byte(w.read(path)+"<<<<<<< HEAD\n")) },
	"world-writable": func(w *world, path string) { w.Check(os.Chmod(path, 0o666)) },
}

func TestAgentRepairsDamagedFiles(t *testing.T) {
	w, _ := withValidLogin(t)
	for how, damage := range damages {
		w.refreshNodeLists()
		for _, name := range generatedFiles {
			path := w.Path("home/.ssh/" + name)
			damage(w, path)
			w.Eventually(name+" is repaired after it was "+how, func() bool {
				report, _ := w.Try("hwagent", "doctor")
				info, err := os.Stat(path)
				isWritableByOthers := err == nil && info.Mode()&0o022 != 0
				content := files.Read(path)
				hasGarbage := strings.Contains(content, "\xff") || strings.Contains(content, "<<<<<<<")
				return report == "Nothing is broken.\n" && !isWritableByOthers && !hasGarbage
			})
		}
		equal(t, "the output after the files were "+how, w.ssh("node.example.com", "echo in"), "in\n")
	}
}

func TestDoctorNamesDamagedFilesAndInstallRepairsThem(t *testing.T) {
	w, _ := withValidLogin(t)
	w.refreshNodeLists()
	w.agent.Kill()
	for _, name := range generatedFiles {
		path := w.Path("home/.ssh/" + name)
		damages["overwritten"](w, path)
		w.Has(w.exits(1, "[ssh-files-damaged]", "hwagent", "doctor"), "damaged: "+path+" ")
		w.Run("hwagent", "ssh-config", "--install")
		w.Lacks(w.exits(1, "not running", "hwagent", "doctor"), "ssh-files-damaged")
	}
	w.Has(w.read(w.Path("home/.ssh/hwagent.d/hwagent.conf.damaged")), "a keyword")
}

func TestDamagedOrMissingRouteScriptHasNoEffect(t *testing.T) {
	c := newCompany(t)
	c.agent.Kill()
	script := c.Path("home/.ssh/hwagent.d/ssh/route")
	whole := c.read(script)
	without := c.Run("ssh", "-F", c.sshConfig()+".before-hwagent", "-TG", "git.example.com")
	c.Has(whole, "\nhwagent=", "\nfi\n")
	for end := strings.Index(whole, "\nhwagent="); end < strings.Index(whole, "\nfi\n"); end += 7 {
		c.Write(script, []byte(whole[:end]))
		equal(t, "with the script "+whole[:end], c.ssh("-TG", "git.example.com"), without)
	}
	c.Check(os.Remove(script)) // as in a container that mounts ~/.ssh at another path
	equal(t, "without the script", c.ssh("-TG", "git.example.com"), without)
}

func TestRootWritesNothingIntoAnotherUsersHome(t *testing.T) {
	w, _ := withValidLogin(t)
	w.agent.Kill()
	w.SkipWithout(os.Geteuid() == 0, "root, to give the home to another user")
	w.Check(os.Chown(w.Path("home"), 12345, 12345))
	before := w.snapshotSSHDir()
	for _, command := range []string{"ssh-config --install", "login"} {
		w.exits(1, "run this command without sudo", "hwagent", strings.Fields(command)...)
	}
	_, _ = w.Try("hwagent", "hosts")
	equal(t, "~/.ssh", w.snapshotSSHDir(), before)
}

func TestTemporaryFilesDoNotPileUp(t *testing.T) {
	w, _ := withValidLogin(t)
	w.refreshNodeLists()
	folder := filepath.Dir(w.nodeListPath("example.com"))
	w.Write(folder+"/.hwagent-123", nil)
	w.ageNodeLists(time.Hour)
	w.Write(folder+"/.hwagent-456", nil) // Another process may still be writing this one.
	w.Run("hwagent", "hosts")
	left, _ := filepath.Glob(folder + "/.hwagent-*")
	equal(t, "temporary files", strings.Join(left, " "), folder+"/.hwagent-456")
}

func TestAgentRestoresDeletedFolder(t *testing.T) {
	w, _ := withValidLogin(t)
	// The folder is moved, because the agent would refill it while it is being emptied.
	w.Check(os.Rename(w.Path("home/.ssh/hwagent.d/ssh"), w.Path("gone")))
	w.awaitRoute("node.example.com")
}
