package route

import (
	"crypto/ed25519"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/sshconfig"
)

func newKeyLine(t *testing.T) string {
	t.Helper()
	public, _, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	key, err := ssh.NewPublicKey(public)
	if err != nil {
		t.Fatal(err)
	}
	return string(ssh.MarshalAuthorizedKey(key))
}

// writeKnownHosts dates the file back, since nothing is noted about one that has just changed.
func writeKnownHosts(t *testing.T, folder, content string) {
	t.Helper()
	path, earlier := filepath.Join(folder, "known_hosts"), time.Now().Add(-time.Hour)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Chtimes(path, earlier, earlier); err != nil {
		t.Fatal(err)
	}
}

func wiki(t *testing.T) *Host {
	return &Host{folder: sshconfig.Folder(t.TempDir()), Resolved: sshconfig.ResolvedConfig{HostName: "wiki.example.com", Port: "22"}}
}

func TestWhichEntriesShowThatAHostWasReachedWithoutTeleport(t *testing.T) {
	h, key := wiki(t), newKeyLine(t)
	for entry, want := range map[string]bool{
		"wiki.example.com":                 true,
		"@cert-authority wiki.example.com": true,
		"@cert-authority *.example.com":    false,
		"@revoked wiki.example.com":        false,
		"mail.example.com":                 false,
	} {
		writeKnownHosts(t, string(h.folder), entry+" "+key)
		if got := h.isPinned(t.Context()); got != want {
			t.Errorf("with %q, the host is pinned: %v, want %v", entry, got, want)
		}
	}
}

func TestAHostThatALargeFileLackedIsFoundOnceItIsAdded(t *testing.T) {
	h := wiki(t)
	entry := "mail.example.com " + newKeyLine(t)
	others := strings.Repeat(entry, largeFile/len(entry)+1)
	writeKnownHosts(t, string(h.folder), others)
	if h.isPinned(t.Context()) {
		t.Fatalf("the host is found at %v", h.DecidedBy)
	}
	if notes, _ := os.ReadDir(filepath.Join(h.folder.StateDir(), "searched")); len(notes) != 1 {
		t.Fatalf("the notes are %v, want one", notes)
	}
	writeKnownHosts(t, string(h.folder), others+"wiki.example.com "+newKeyLine(t))
	for range 2 {
		if !h.isPinned(t.Context()) {
			t.Error("the note has outlived the file that it was about")
		}
	}
}
