package sshsetup

import (
	"os"
	"os/user"
	"path/filepath"
	"strings"

	"hwagent/internal/teleport"
)

// This file names every path under ~/.ssh that hwagent writes. Other packages get their paths from here.
//
//	Path in ~/.ssh                     Writer                               Lock held
//	config                             AddInclude, Uninstall                setup
//	config.before-hwagent              AddInclude                           setup
//	  (or .config.before-hwagent)
//	hwagent.conf                       Update, Updater                      setup
//	hwagent.d/
//	  lock                             (the setup lock)
//	  hwagent.conf.damaged             Update, Updater                      setup
//	  ssh/match, ssh/route, ssh/verify Update, Updater                      setup
//	  ssh/known_hosts                  Update, Updater, UpdateCAFile        setup
//	  LEAF.known_hosts                 hwagent proxy, for a printed block   none
//	  nodes/PROXY/CLUSTER/
//	    lock                           (the cluster's list lock)
//	    list                           package nodes                        list
//	    hosts                          package nodes, by WriteCompletions   list
//	    attempt                        package nodes                        none
//	  logins/
//	    PROXY.lock                     (the proxy's login lock)
//	    PROXY.login                    package login                        login
//	    PROXY.dismissed                package login                        none of its own
//	    PROXY@notice.lock              (the proxy's notification lock)
//
// The writers run in these processes:
//
//	Updater        the agent, when it starts, and whenever a login, the user's configuration,
//	               a generated file, or the executable of tsh or hwagent changes
//	Update         ssh-config --install, --accept and --forget; install, if it sets up ssh;
//	               and proxy, if it finds the files of an earlier release
//	AddInclude     ssh-config --install; install, if it sets up ssh
//	Uninstall      ssh-config --uninstall; uninstall
//	UpdateCAFile   proxy, before it connects
//	package nodes  hosts, login, both ways to install, and the detached route --renew
//	package login  login, proxy, and the detached login that proxy starts
//
// Update and Updater also delete damaged "hosts" files, and the caches of earlier releases (legacy.go).
// Uninstall deletes hwagent.conf and, after it has released the lock, all of hwagent.d. It also deletes
// config if nothing is left in it and there is no backup. It never deletes the backup.
//
// A file is replaced by renaming a temporary .hwagent-* file in the same directory, so readers need no lock.

// These paths are relative to ~/.ssh and use forward slashes, as in an Include line.
const (
	generatedName   = "hwagent.conf"
	stateDirName    = "hwagent.d"
	sshDirPath      = stateDirName + "/ssh"
	matchFilePath   = sshDirPath + "/match"
	routeScriptPath = sshDirPath + "/route"
	verifyFileName  = "verify" // This one is in sshDirPath.
)

// completionPattern matches the completion files of all clusters. It is relative to the state directory.
const completionPattern = "nodes/*/*/hosts"

// A Folder is the path of the user's ~/.ssh directory.
type Folder string

// DefaultFolder returns the .ssh directory in the user's home.
func DefaultFolder() (Folder, error) {
	home, err := os.UserHomeDir()
	if err != nil { // ssh works without $HOME, so hwagent must too.
		account, accountErr := user.Current()
		if accountErr != nil {
			return "", err
		}
		home = account.HomeDir
	}
	return Folder(filepath.Join(home, ".ssh")), nil
}

func (f Folder) join(relative string) string {
	return filepath.Join(string(f), filepath.FromSlash(relative))
}

// Config returns the path of the user's own configuration file.
func (f Folder) Config() string { return f.join("config") }

// backupFile returns the path where AddInclude keeps the previous version of the user's file.
// The name is hidden if the usual one matches an Include such as `config*`, because the
// backup would then include itself endlessly.
func (f Folder) backupFile() string {
	visible := f.Config() + ".before-hwagent"
	if f.Read("").WouldInclude(visible) {
		return f.join(".config.before-hwagent")
	}
	return visible
}

// Generated returns the path of hwagent.conf, which stores the State and includes the other generated files.
func (f Folder) Generated() string { return f.join(generatedName) }

// StateDir returns the directory for hwagent's other files. It can be deleted at any time.
func (f Folder) StateDir() string { return f.join(stateDirName) }

// lockFile returns the path of the setup lock.
func (f Folder) lockFile() string { return filepath.Join(f.StateDir(), "lock") }

// damagedCopy returns the path to which an unrecognizable hwagent.conf is moved.
func (f Folder) damagedCopy() string { return filepath.Join(f.StateDir(), generatedName+".damaged") }

// matchFile returns the path of the file with the Match blocks.
func (f Folder) matchFile() string { return f.join(matchFilePath) }

// routeScript returns the path of the shell script that those blocks run.
func (f Folder) routeScript() string { return f.join(routeScriptPath) }

// verifyFile returns the path of the file with the KnownHostsCommand line.
func (f Folder) verifyFile() string { return f.join(sshDirPath + "/" + verifyFileName) }

// KnownHosts returns the path of the CA file. Programs that cannot run `hwagent verify-host` verify nodes with it.
func (f Folder) KnownHosts() string { return f.join(sshDirPath + "/known_hosts") }

// RootCAFile returns the path of a known_hosts file that trusts the root's CA for a leaf's names.
// Only printed blocks use it.
func (f Folder) RootCAFile(leaf string) string {
	return filepath.Join(f.StateDir(), leaf+".known_hosts")
}

// clusterDirPath returns the directory of a cluster's node list, relative to ~/.ssh.
func clusterDirPath(c teleport.Cluster) string {
	return stateDirName + "/nodes/" + c.ProxyHost() + "/" + c.Name
}

// completionFilePath returns the file with a cluster's host names for completion, relative to ~/.ssh.
func completionFilePath(c teleport.Cluster) string { return clusterDirPath(c) + "/hosts" }

// NodeList returns the path of a cluster's node list.
func (f Folder) NodeList(c teleport.Cluster) string { return f.join(clusterDirPath(c) + "/list") }

// NodeListLock returns the path of the lock that is held while a cluster's list is refreshed.
func (f Folder) NodeListLock(c teleport.Cluster) string { return f.join(clusterDirPath(c) + "/lock") }

// NodeListAttempt returns the path of an empty file whose modification time is the start of the last refresh.
func (f Folder) NodeListAttempt(c teleport.Cluster) string {
	return f.join(clusterDirPath(c) + "/attempt")
}

// LoginLock returns the path of the lock that is held while tsh logs in to a proxy.
func (f Folder) LoginLock(proxyHost string) string { return f.loginFile(proxyHost + ".lock") }

// LoginRecord returns the path of the file that describes the latest login to the processes that wait for it.
func (f Folder) LoginRecord(proxyHost string) string { return f.loginFile(proxyHost + ".login") }

// LoginDismissals returns the path of the file that lists the commands that may start no further login.
func (f Folder) LoginDismissals(proxyHost string) string {
	return f.loginFile(proxyHost + ".dismissed")
}

// LoginNotificationLock returns the path of the lock that limits background programs to one notification at a time.
func (f Folder) LoginNotificationLock(proxyHost string) string {
	return f.loginFile(proxyHost + "@notice.lock")
}

func (f Folder) loginFile(name string) string { return filepath.Join(f.StateDir(), "logins", name) }

func (f Folder) home() string { return filepath.Dir(string(f)) }

// ExpandPath expands "~/" and Windows' __PROGRAMDATA__ in a path that `ssh -G` has printed.
func (f Folder) ExpandPath(path string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		return filepath.Join(f.home(), rest)
	}
	return strings.Replace(path, "__PROGRAMDATA__", os.Getenv("ProgramData"), 1)
}

// isReadBySSH reports whether ssh looks for its configuration in this directory. ssh uses
// the account's home directory, and ignores $HOME.
func (f Folder) isReadBySSH() bool {
	account, err := user.Current()
	return err == nil && account.HomeDir == f.home()
}
