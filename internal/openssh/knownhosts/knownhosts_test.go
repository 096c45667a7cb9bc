package knownhosts

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
)

func TestAFileIsReadAgainOnlyIfItMayHaveChanged(t *testing.T) {
	key, err := ssh.NewPublicKey(make(ed25519.PublicKey, ed25519.PublicKeySize))
	if err != nil {
		t.Fatal(err)
	}
	path, old := filepath.Join(t.TempDir(), "known_hosts"), time.Now().Add(-time.Hour)
	for _, step := range []struct {
		content  string
		modified time.Time
		want     string
	}{
		{"\ufeffa,b KEY\r\n# c KEY\n@cert-authority *.d KEY x y z\n", old, "[a b]cert-authority[*.d]"},
		{"e KEY", old, "[e]"},
		{"f KEY", old, "[e]"}, // The size and time are unchanged, so the cached result is used.
		{"g KEY", old.Add(time.Second), "[g]"},
		{"h KEY", time.Time{}, "[h]"},
		{"i KEY", time.Time{}, "[i]"},
	} {
		content := strings.ReplaceAll(step.content, "KEY", strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))))
		if err := errors.Join(os.WriteFile(path, []byte(content), 0o600), os.Chtimes(path, old, step.modified)); err != nil {
			t.Fatal(err)
		}
		got := ""
		for _, entry := range Find(path, key) {
			got += fmt.Sprint(entry.Marker, entry.Hosts)
		}
		if got != step.want {
			t.Errorf("%q: got %s", step.content, got)
		}
	}
}
