package proxy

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

func connectionToWiki(t *testing.T) *connection {
	c := &connection{folder: sshconfig.Folder(t.TempDir())}
	c.Host = "wiki.example.com"
	c.Port = "22"
	c.Cluster.Home = t.TempDir()
	return c
}

func TestWhichEntriesShowThatAHostWasReachedWithoutTeleport(t *testing.T) {
	c := connectionToWiki(t)
	teleportsCA, otherKey := newKeyLine(t), newKeyLine(t)
	writeKnownHosts(t, c.Cluster.Home, "@cert-authority *.example.com "+teleportsCA)
	for entry, want := range map[string]bool{
		"wiki.example.com " + otherKey:                 true,
		"@cert-authority *.example.com " + otherKey:    true,
		"@cert-authority *.example.com " + teleportsCA: false,
		"@revoked wiki.example.com " + otherKey:        false,
		"mail.example.com " + otherKey:                 false,
	} {
		writeKnownHosts(t, string(c.folder), entry)
		if got := c.findKnownHost(t.Context()) != nil; got != want {
			t.Errorf("with %q, the host is known: %v, want %v", entry, got, want)
		}
	}
}

func TestAHostThatALargeFileLackedIsFoundOnceItIsAdded(t *testing.T) {
	c := connectionToWiki(t)
	entry := "mail.example.com " + newKeyLine(t)
	others := strings.Repeat(entry, largeFile/len(entry)+1)
	writeKnownHosts(t, string(c.folder), others)
	if place := c.findKnownHost(t.Context()); place != nil {
		t.Fatalf("the host is found at %v", place)
	}
	if notes, _ := os.ReadDir(filepath.Join(c.folder.Extras(), "unknown")); len(notes) != 1 {
		t.Fatalf("the notes are %v, want one", notes)
	}
	writeKnownHosts(t, string(c.folder), others+"wiki.example.com "+newKeyLine(t))
	if c.findKnownHost(t.Context()) == nil {
		t.Error("the note has outlived the file that it was about")
	}
}
