package knownhosts

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh/knownhosts"

	"hwagent/internal/files"
)

func TestNamesAreFoundAsSSHKeygenFindsThem(t *testing.T) {
	if _, err := exec.LookPath("ssh-keygen"); err != nil {
		if testing.Short() && os.Getenv("CI") == "" {
			t.Skip("ssh-keygen is missing")
		}
		t.Fatal("missing: ssh-keygen\nrun scripts/test, which installs it, or pass -short to skip such tests")
	}
	const key = " ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
	content := strings.Join([]string{
		"git.example.com,203.0.113.7", "# git.example.com", "[git.example.com]:2222", "*.lan,!nas.lan", "  DB?.example.com",
		"@cert-authority *.example.com", "@revoked wiki", knownhosts.HashHostname("wiki"), knownhosts.HashHostname("[wiki]:2"),
	}, key+" a comment\r\n") + key + "\n"
	path := filepath.Join(t.TempDir(), "known_hosts")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	found := 0
	for name := range strings.FieldsSeq("git.example.com [git.example.com]:2222 203.0.113.7 a.lan nas.lan db1.example.com wiki [wiki]:2 g") {
		printed, _ := exec.Command("ssh-keygen", "-F", name, "-f", path).Output()
		want := strings.Join(regexp.MustCompile(`line \d+`).FindAllString(string(printed), -1), "")
		got := ""
		for _, entry := range Search(files.Read(path), name) {
			got += fmt.Sprint("line ", entry.Line)
			found++
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
	if found == 0 {
		t.Error("nothing was found")
	}
}
