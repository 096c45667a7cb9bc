// Package sshsetup generates hwagent's files in ~/.ssh, and keeps them up to date.
//
// The generated files decide nothing. They make ssh run `hwagent route` for the names that may be
// nodes (render.go). Those names follow from the clusters and from the user's own files (filter.go).
package sshsetup

import (
	"os"
	"os/user"
	"path/filepath"
	"strings"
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

// StateDir is the folder for all else that we write. It can be deleted at any time.
func (f Folder) StateDir() string { return filepath.Join(string(f), "hwagent.d") }

// KnownHosts returns the path of the CA file. Programs that cannot run `hwagent verify-host` verify nodes with it.
func (f Folder) KnownHosts() string { return filepath.Join(f.StateDir(), "ssh", "known_hosts") }

func (f Folder) matchFile() string { return filepath.Join(f.StateDir(), "ssh", "match") }

func (f Folder) verifyFile() string { return filepath.Join(f.StateDir(), "ssh", "verify") }

func (f Folder) routeScript() string { return filepath.Join(f.StateDir(), "ssh", "route") }

// RootCAFile is the known_hosts file by which a printed block trusts a leaf's names to its root's CA.
func (f Folder) RootCAFile(leaf string) string {
	return filepath.Join(f.StateDir(), leaf+".known_hosts")
}

func (f Folder) home() string { return filepath.Dir(string(f)) }

// ExpandPath makes a path from `ssh -G` one that can be opened.
func (f Folder) ExpandPath(path string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		return filepath.Join(f.home(), rest)
	}
	return strings.Replace(path, "__PROGRAMDATA__", os.Getenv("ProgramData"), 1)
}

// isSSHs reports whether this is the folder in which ssh looks for its file. ssh goes
// by the account's home, and not by $HOME.
func (f Folder) isSSHs() bool {
	account, err := user.Current()
	return err == nil && account.HomeDir == f.home()
}
