package sshsetup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime/debug"
	"slices"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/programs"
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/watch"
	"hwagent/internal/teleport"
)

// A Updater has our file follow the logins and the person's configuration, if it is
// installed for this agent.
type Updater struct {
	Folder Folder
	Homes  []string
	Agent  Settings // its Tsh is not used
	Logger *slog.Logger

	wanted   []generatedFile // at the last look
	reported string          // the last trouble
}

// Run keeps the file until ctx ends. It sleeps while no file changes.
func (k *Updater) Run(ctx context.Context) {
	store, watcher := certs.NewStore(k.Homes...), watch.New()
	defer watcher.Close()
	for {
		isSettled, err := k.look(store, watcher)
		k.report(err)
		if !isSettled && ctx.Err() == nil {
			continue
		}
		debug.FreeOSMemory() // with many leaves, megabytes that an idle agent would else keep for minutes
		if watcher.Wait(ctx) != nil {
			return
		}
	}
}

// look updates the files once. It reports false if that has changed which files are to be watched.
func (k *Updater) look(store *certs.Store, watcher *watch.Watcher) (isSettled bool, err error) {
	defer func() {
		if cause := recover(); cause != nil { // the sockets must not go down with this
			isSettled, err = true, fmt.Errorf("internal error: %v", cause)
		}
	}()
	// Which files count is in the files. So they are read once to be watched, and then again.
	config := k.Folder.Read("")
	sources := k.sources(config)
	watcher.Watch(sources...)
	if k.keeps(config) {
		err = k.update(store)
	}
	return slices.Equal(k.sources(k.Folder.Read("")), sources), err
}

// keeps reports whether hwagent.conf is installed for this agent. A damaged file cannot say
// whose it is, so any agent repairs it.
func (k *Updater) keeps(config *sshconfig.Config) bool {
	state, ours := k.storedState()
	isInstalled := ours || len(config.Includers) > 0
	return isInstalled && socket.Serves(k.Agent.Socket, cmp.Or(state.Socket, k.Agent.Socket))
}

// storedState returns the state without the settings that cannot be trusted.
func (k *Updater) storedState() (state State, ours bool) {
	content := files.Read(k.Folder.Generated())
	state, ours = parseState(content)
	switch {
	case state.IsOutdated:
		state.Program = "" // It may be an older release, which lacks the commands that our files run.
	case !hasValidChecksum(content):
		state.Program = ""
		state.Socket = ""
	}
	return state, ours
}

// sources returns patterns for all that our file depends on.
func (k *Updater) sources(config *sshconfig.Config) []string {
	patterns := append(slices.Clone(config.Sources), watch.Literal(k.Folder.Generated()))
	h, ours := k.Folder.State()
	if !ours && len(config.Includers) == 0 {
		return patterns
	}
	for _, path := range k.Folder.generatedPaths() {
		patterns = append(patterns, watch.Literal(path))
	}
	patterns = append(patterns, filepath.Join(watch.Literal(k.Folder.StateDir()), completionPattern))
	for _, program := range slices.Concat(programs.Places("tsh"), []string{h.Tsh, h.Program}) {
		if filepath.IsAbs(program) {
			patterns = append(patterns, watch.Literal(program))
		}
	}
	inTshHome := []string{"*.yaml", "current-profile", "known_hosts", "keys/*/*", "keys/*/*-ssh/*", "keys/*/cas/*"}
	for _, home := range k.Homes {
		for _, pattern := range inTshHome {
			patterns = append(patterns, filepath.Join(watch.Literal(home), pattern))
		}
	}
	return patterns
}

func (k *Updater) update(store *certs.Store) error {
	unlock, err := k.Folder.lock()
	if err != nil {
		return err
	}
	defer unlock()
	config := k.Folder.Read("")
	if !k.keeps(config) { // It may have been uninstalled while we waited for the lock.
		return nil
	}
	state, _ := k.storedState()
	state.Socket = cmp.Or(state.Socket, k.Agent.Socket)
	state.Tsh = state.CurrentTsh()
	state.Program = cmp.Or(programs.LookPath(state.Program), k.Agent.Program)
	state.AgentDir = k.Agent.AgentDir
	logins, _ := store.Logins()
	state.Clusters = teleport.MergeLogins(logins, state.Clusters)

	// The agent of another machine may share this home and want other paths. So that the two do
	// not write in turns, intact files are only replaced when something has changed on our side.
	wanted := k.Folder.render(state, config)
	if !slices.Equal(wanted, k.wanted) || len(k.Folder.DamagedFiles()) > 0 {
		if err := k.Folder.write(wanted); err != nil {
			return err
		}
		k.wanted = wanted
	}
	return namingProblems(state.Names())
}

func namingProblems(n teleport.Names) error {
	problems := n.Problems
	for _, leaf := range n.Waiting {
		problems = append(problems, errors.New(leaf.WhyWaiting()+"; "+leaf.HowToAccept()))
	}
	return errors.Join(problems...)
}

func (k *Updater) report(err error) {
	if err == nil {
		k.reported = ""
	} else if err.Error() != k.reported {
		k.reported = err.Error()
		k.Logger.Warn("the SSH configuration is not complete", "file", k.Folder.Generated(), "reason", err)
	}
}
