package sshconfig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/peer"
)

// writeConfig writes files into a new ~/.ssh, and returns that directory.
func writeConfig(t *testing.T, contents map[string]string) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), ".ssh")
	for name, content := range contents {
		if err := files.WriteNoSync(filepath.Join(dir, name), content); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestIncludeLoopsStopAtSSHsDepthLimit(t *testing.T) {
	contents := map[string]string{"config": "Include conf.d/*"}
	for i := range 20 {
		contents[fmt.Sprint("conf.d/", i)] = "Port 22\nInclude conf.d/*"
	}
	dir := writeConfig(t, contents)
	config := Read(dir, filepath.Join(dir, "config"), filepath.Join(dir, "hwagent.conf"))
	if read := len(config.All); read != maxDepth {
		t.Errorf("%d files were read", read)
	}
}

func TestARouteOfNoneIsReported(t *testing.T) {
	if _, err := exec.LookPath("ssh"); err != nil {
		if testing.Short() && os.Getenv("CI") == "" {
			t.Skip("ssh is missing")
		}
		t.Fatal("missing: ssh\nrun scripts/test, which installs it, or pass -short to skip such tests")
	}
	dir := writeConfig(t, map[string]string{
		"config": "Host a\n ProxyJump none\nHost b\n ProxyCommand none\nHost c\n ProxyJump bastion\nHost a b c\n ProxyJump none\n",
	})
	t.Setenv("HOME", filepath.Dir(dir))
	file := filepath.Join(dir, "config")
	config := Read(dir, file, filepath.Join(dir, "hwagent.conf"))
	none := Route{Command: noRoute}
	for host, want := range map[string]Route{"a": none, "b": none, "c": {Jump: "bastion"}, "d": {}} {
		call := openssh.ParseCall([]string{"ssh", "-F", file, host})
		resolved, err := Resolve(t.Context(), peer.Process{}, call)
		if err != nil {
			t.Fatal(err)
		}
		if got := config.WithRouteNone(call, resolved).Route; got != want {
			t.Errorf("the route of %s is %v, want %v", host, got, want)
		}
	}
}
