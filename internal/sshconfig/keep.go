package sshconfig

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
	"hwagent/internal/platform/socket"
	"hwagent/internal/platform/watch"
)

// A Keeper has our file follow the logins and the person's configuration, if it is
// installed for this agent.
type Keeper struct {
	Folder Folder
	Homes  []string
	Agent  Settings // its Tsh is not used
	Logger *slog.Logger

	wanted   []rendered // at the last look
	reported string     // the last trouble
}

// Run keeps the file until ctx ends. It sleeps while no file changes.
func (k *Keeper) Run(ctx context.Context) {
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
func (k *Keeper) look(store *certs.Store, watcher *watch.Watcher) (isSettled bool, err error) {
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

// keeps reports whether our file is installed, and for this agent.
func (k *Keeper) keeps(config *Config) bool {
	h, ours := k.Folder.State()
	isInstalled := ours || len(config.NamesOurFile) > 0
	return isInstalled && socket.Serves(k.Agent.Socket, cmp.Or(h.Socket, k.Agent.Socket))
}

// sources returns patterns for all that our file depends on.
func (k *Keeper) sources(config *Config) []string {
	patterns := append(slices.Clone(config.sources), watch.Literal(k.Folder.Generated()))
	h, ours := k.Folder.State()
	if !ours && len(config.NamesOurFile) == 0 {
		return patterns
	}
	for _, path := range []string{k.Folder.KnownHosts(), k.Folder.routeScript(), k.Folder.matchFile()} {
		patterns = append(patterns, watch.Literal(path))
	}
	for _, program := range slices.Concat(Places("tsh"), []string{h.Tsh, h.Program}) {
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

func (k *Keeper) update(store *certs.Store) error {
	defer k.Folder.lock()()
	config := k.Folder.Read("")
	if !k.keeps(config) { // any more
		return nil
	}
	before, _ := k.Folder.State()
	h := before
	h.Socket = cmp.Or(h.Socket, k.Agent.Socket)
	h.Tsh = cmp.Or(FindProgram(h.Tsh), FindProgram("tsh"), h.Tsh, "tsh")
	h.Program = cmp.Or(FindProgram(h.Program), FindProgram(k.Agent.Program), FindProgram("hwagent"), k.Agent.Program)
	h.AgentDir = k.Agent.AgentDir
	logins, _ := store.Logins()
	h.Clusters = Clusters(logins, h.Clusters)

	// Another machine's agent may share this home, and want other paths. So the files are
	// written when something has changed for us, and not whenever they differ.
	wanted := k.Folder.render(h, config)
	isMissing := func(file rendered) bool { return files.Read(file.path) == "" }
	if slices.Equal(wanted, k.wanted) && !before.IsOutdated && !slices.ContainsFunc(wanted, isMissing) {
		return h.Names().problems()
	}
	if err := k.Folder.write(wanted); err != nil {
		return err
	}
	k.wanted = wanted
	return h.Names().problems()
}

func (n Names) problems() error {
	problems := n.Problems
	for _, leaf := range n.Waiting {
		problems = append(problems, errors.New(leaf.WhyWaiting()+"; "+leaf.HowToAccept()))
	}
	return errors.Join(problems...)
}

func (k *Keeper) report(err error) {
	if err == nil {
		k.reported = ""
	} else if err.Error() != k.reported {
		k.reported = err.Error()
		k.Logger.Warn("the SSH configuration is not complete", "file", k.Folder.Generated(), "reason", err)
	}
}
