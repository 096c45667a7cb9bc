// Package serve runs the daemon. It connects the signing core to its two endpoints, one for ssh
// and one for tsh, and starts the background work.
//
//	serve.go    assembles the daemon and runs it
//	listen.go   opens the two sockets, and decides which socket errors stop the agent
package serve

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"hwagent/internal/build"
	"hwagent/internal/control"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/away"
	"hwagent/internal/platform/harden"
	"hwagent/internal/prompt"
	"hwagent/internal/sshsetup"
	"hwagent/pivagent"
	"hwagent/pivagent/rpc"
	"hwagent/sshagent"
)

// A Config holds the settings of the daemon.
type Config struct {
	SSHSocket  string
	AgentDir   string   // The folder for tsh's socket.
	Homes      []string // The tsh homes to read.
	Pinentry   string   // The PIN dialog to try first, or "".
	Upstream   string   // The socket of the user's other ssh-agent, or "".
	DefaultTTL time.Duration
	MaxTTL     time.Duration
	Forwarding pivagent.Forwarding
	SSHOnly    bool // If it is true, tsh is not served.

	// Program is the path by which ssh runs hwagent.
	Program string
	// Flags are the flags that the user gave, as --name=value. They are only reported in the status.
	Flags []string
}

// Run runs the daemon until ctx ends or the SSH server fails. SIGHUP wipes the cached PINs.
func Run(ctx context.Context, config Config) error {
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	// x/crypto's agent writes errors to the standard logger that hwagent already reports itself.
	log.SetOutput(io.Discard)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	// The agent must keep running if the program that reads its log exits.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if err := harden.Process(); err != nil {
		return err
	}
	if _, err := exec.LookPath(config.Pinentry); config.Pinentry != "" && err != nil {
		return fmt.Errorf("--pinentry: %w", err)
	}
	prompter := prompt.New(config.Pinentry, logger)
	agent, err := pivagent.New(pivagent.Config{
		Prompter:   prompter,
		Local:      prompter.Local(),
		Homes:      config.Homes,
		Logger:     logger,
		DefaultTTL: config.DefaultTTL,
		MaxTTL:     config.MaxTTL,
		Forwarding: config.Forwarding,
	})
	if err != nil {
		return err
	}
	defer agent.Close()

	grpcServer, err := rpc.NewServer(agent)
	if err != nil {
		return err
	}
	sockets, err := listen(config, grpcServer.Files(), logger)
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer sockets.ssh.Close()
	process := control.Process{
		Version:   build.This().Version,
		PID:       os.Getpid(),
		Flags:     config.Flags,
		Upstream:  config.Upstream,
		TshHomes:  config.Homes,
		SSHSocket: sockets.ssh.Addr().String(),
	}
	if sockets.grpc != nil {
		defer sockets.grpc.Close()
		process.GRPCSocket = sockets.grpc.Addr().String()
		go func() {
			err := grpcServer.Serve(serving, sockets.grpc)
			sockets.setGRPCError(err)
		}()
	}
	// On exit, the prompts must close before anything else does. At that point the callers are
	// still waiting, so their shells have not taken the terminals back yet.
	defer prompter.Close()

	handler := &control.Handler{
		Agent:     agent,
		Process:   process,
		Prompt:    prompter.Local().Method,
		GRPCError: sockets.grpcError,
		Logger:    logger,
		Dialogs:   control.Dialogs{Pinentry: config.Pinentry, Environment: prompt.Environment()},
	}
	folder, folderErr := sshsetup.DefaultFolder()
	sshServer := sshagent.NewServer(sshagent.Config{
		Agent:        agent,
		Logger:       logger,
		Control:      handler.Handle,
		Upstream:     config.Upstream,
		KnownHosts:   knownHostsFiles(config.Homes),
		SSHFolder:    string(folder),
		SessionsFile: sessionsFile(process.SSHSocket),
	})
	handler.AddedKeys = sshServer.AddedKeys
	sshServerDone := make(chan error, 1)
	go func() { sshServerDone <- sshServer.Serve(serving, sockets.ssh) }()
	if folderErr == nil {
		settings := sshsetup.Settings{Socket: config.SSHSocket, Program: config.Program, AgentDir: process.AgentDir()}
		updater := &sshsetup.Updater{Folder: folder, Homes: config.Homes, Agent: settings, Logger: logger}
		go updater.Run(ctx)
	}

	wipePINs := func(reason string) {
		agent.WipePINs()
		logger.Info("forgot the PINs", "reason", reason)
	}
	logger.Info("ready", "ssh", process.SSHSocket, "grpc", process.GRPCSocket, "version", process.Version)
	_, _ = daemon.SdNotify(true, daemon.SdNotifyReady)
	go away.Watch(ctx, logger, wipePINs)
	for {
		select {
		case <-hangups:
			wipePINs("SIGHUP")
		case err := <-sshServerDone:
			return err
		case <-ctx.Done():
			return nil
		}
	}
}

// sessionsFile returns the path for sshagent.Config.SessionsFile, which is next to the socket. A named pipe
// has no folder, so on Windows the file is in the user's cache folder.
func sessionsFile(sshSocket string) string {
	if runtime.GOOS != "windows" {
		return sshSocket + ".sessions"
	}
	caches, err := os.UserCacheDir()
	if err != nil {
		return ""
	}
	return filepath.Join(caches, "hwagent", filepath.Base(sshSocket)+".sessions")
}

// knownHostsFiles returns the files in which the agent looks up host keys. tsh's files come first, because
// they cover the nodes and the user's own file may be large.
func knownHostsFiles(homes []string) (files []string) {
	for _, home := range homes {
		files = append(files, filepath.Join(home, "known_hosts"))
	}
	files = append(files, filepath.Join(sshconfig.SystemFolder(), "ssh_known_hosts"))
	if home, err := os.UserHomeDir(); err == nil {
		files = append(files, filepath.Join(home, ".ssh", "known_hosts"))
	}
	return files
}
