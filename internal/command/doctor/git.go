package doctor

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/gitsign"
	"hwagent/internal/sshsetup"
)

// checkGitSigningKey warns if git signs with a YubiKey key that is not the current login's. It reads the
// setting of the repository in which doctor runs, or else the user's global one.
func (e *examiner) checkGitSigningKey(logins []certs.Login) {
	current, _, _, _, err := ssh.ParseAuthorizedKey([]byte(gitsign.CurrentKey(logins)))
	if err != nil || !usesGit() {
		return
	}
	printed, _ := exec.CommandContext(e.ctx, "git", "config", "--get", "user.signingkey").Output()
	folder, _ := sshsetup.DefaultFolder()
	setting := strings.TrimPrefix(strings.TrimSpace(string(printed)), "key::") // This is a key, or the path of one.
	candidates := setting + "\n" + files.Read(folder.ExpandPath(setting))
	given, comment, _, _, err := ssh.ParseAuthorizedKey([]byte(candidates))
	if err == nil && gitsign.IsYubiKeyComment(comment) && !bytes.Equal(given.Marshal(), current.Marshal()) {
		e.add(Warning, "signing-key-stale", "git signs with a YubiKey key that is not the key of your current login",
			`git config user.signingkey "key::$(hwagent key)"   (add --global if it was set globally), `+
				"and give that key to whoever verifies your commits")
	}
}

// usesGit reports whether there are signs that the user uses git. On a Mac without git, running it would open
// a dialog that offers to install it.
func usesGit() bool {
	home, _ := os.UserHomeDir()
	gitFiles := []string{".git", filepath.Join(home, ".gitconfig"), filepath.Join(home, ".config", "git")}
	return slices.ContainsFunc(gitFiles, func(path string) bool {
		_, err := os.Stat(path)
		return err == nil
	})
}
