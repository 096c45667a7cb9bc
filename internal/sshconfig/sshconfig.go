// Package sshconfig writes the OpenSSH configuration for Teleport's clusters, and the
// daemon runs it to keep that up to date.
//
// The blocks must take nothing from the person's own configuration. We read that
// only for the names that occur in it (config.go), and have `ssh -G` say what each
// name does without our blocks (ask.go). plan.go decides from the answers which names
// get a block, and render.go writes the blocks.
package sshconfig

import (
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
)

const generatedName = "hwagent.conf"

// A Folder is the person's ~/.ssh.
type Folder string

// DefaultFolder returns where ssh looks.
func DefaultFolder() (Folder, error) {
	home, err := os.UserHomeDir()
	if err != nil { // ssh needs no $HOME
		account, accountErr := user.Current()
		if accountErr != nil {
			return "", err
		}
		home = account.HomeDir
	}
	return Folder(filepath.Join(home, ".ssh")), nil
}

// Config is the person's file.
func (f Folder) Config() string { return filepath.Join(string(f), "config") }

// Generated is our file.
func (f Folder) Generated() string { return filepath.Join(string(f), generatedName) }

// Extras is the folder for what `hwagent proxy` writes. It can be deleted at any time.
func (f Folder) Extras() string { return filepath.Join(string(f), "hwagent.d") }

// RootCAFile is the known_hosts file by which a leaf's names are trusted to its root's CA.
func (f Folder) RootCAFile(leaf string) string { return filepath.Join(f.Extras(), leaf+".known_hosts") }

func (f Folder) home() string { return filepath.Dir(string(f)) }

// Settings say which programs and which agent the blocks name.
type Settings struct {
	Socket, Tsh string
	Program     string // hwagent
	AgentDir    string // where the agent serves tsh, or "" if it does not
}

// Places returns where to look for a program: in PATH, and then in the usual
// folders, most of which a service's PATH lacks.
func Places(program string) []string {
	places := []string{program}
	if filepath.Base(program) != program {
		return places
	}
	home, _ := os.UserHomeDir()
	for _, dir := range []string{
		"/usr/local/bin", "/opt/homebrew/bin", "/home/linuxbrew/.linuxbrew/bin",
		filepath.Join(home, ".local", "bin"), filepath.Join(home, "bin"),
	} {
		places = append(places, filepath.Join(dir, program))
	}
	return places
}

// FindProgram returns a path to program that needs no PATH, or "". A link is not
// followed, since an upgrade may move what it leads to.
func FindProgram(program string) string {
	if program == "" {
		return ""
	}
	for _, place := range Places(program) {
		if found, err := exec.LookPath(place); err == nil && filepath.IsAbs(found) {
			return found
		}
	}
	return ""
}
