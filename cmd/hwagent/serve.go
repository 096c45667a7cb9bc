package main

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

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"hwagent/internal/control"
	"hwagent/internal/openssh/sshconfig"
	"hwagent/internal/platform/away"
	"hwagent/internal/platform/harden"
	"hwagent/internal/platform/system"
	"hwagent/internal/prompt"
	"hwagent/internal/sshsetup"
	"hwagent/pivagent"
	"hwagent/pivagent/rpc"
	"hwagent/sshagent"
)

func serveCommand() *cobra.Command {
	var o options
	otherAgent := system.Pick("~/.1password/agent.sock", "~/.1password/agent.sock", `\\.\pipe\second-agent`)
	cmd := &cobra.Command{
		Use:        "serve",
		Short:      "Run the agent in the foreground",
		SuggestFor: []string{"start", "run"},
		Long: `Run the agent in the foreground, with one socket for tsh and one for ssh.
"hwagent install" runs it as a service instead.
Each flag can also be set as HWAGENT_<FLAG>, such as HWAGENT_SSH_SOCKET.`,
		Example: `  hwagent serve
  hwagent serve --forwarding confirm --max-pin-cache-ttl 15m --upstream ` + otherAgent,
		RunE: o.runE(func(cmd *cobra.Command) error { return serve(cmd.Context(), &o, givenFlags(cmd.Flags())) }),
	}
	o.serveFlags(cmd)
	return cmd
}

func serve(ctx context.Context, o *options, flags []string) error {
	logger := slog.New(slog.NewTextHandler(os.Stderr, nil))
	log.SetOutput(io.Discard) // x/crypto's agent logs there what we report ourselves
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // outlive whatever reads the log
	if err := harden.Process(); err != nil {
		return err
	}
	if _, err := exec.LookPath(o.pinentry); o.pinentry != "" && err != nil {
		return fmt.Errorf("--pinentry: %w", err)
	}
	prompter := prompt.New(o.pinentry, logger)
	agent, err := pivagent.New(pivagent.Config{
		Prompter: prompter, Local: prompter.Local(), Homes: o.homes, Logger: logger,
		DefaultTTL: o.ttl, MaxTTL: o.maxTTL, Forwarding: o.forwarding,
	})
	if err != nil {
		return err
	}
	defer agent.Close()

	teleport, err := rpc.NewServer(agent)
	if err != nil {
		return err
	}
	sockets, err := listen(o, teleport.Files(), logger)
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer sockets.ssh.Close()
	ended := make(chan error, 1)
	process := control.Process{
		Version: version(), PID: os.Getpid(), Flags: flags,
		Upstream: o.upstream, TshHomes: o.homes, SSHSocket: sockets.ssh.Addr().String(),
	}
	if l := sockets.grpc; l != nil {
		defer l.Close()
		process.GRPCSocket = l.Addr().String()
		go func() { sockets.noteTrouble(teleport.Serve(serving, l)) }()
	}
	defer prompter.Close() // first of all, while the callers still wait and no shell has their terminals
	handler := &control.Handler{
		Agent: agent, Process: process, Prompt: prompter.Local().Method, GRPCError: sockets.whyNoGRPC, Logger: logger,
		Dialogs: control.Dialogs{Pinentry: o.pinentry, Environment: prompt.Environment()},
	}
	folder, folderErr := sshsetup.DefaultFolder()
	server := sshagent.NewServer(sshagent.Config{
		Agent: agent, Logger: logger, Control: handler.Handle,
		Upstream: o.upstream, KnownHosts: knownHosts(o.homes),
		SSHFolder: string(folder), SessionsFile: sessionsFile(process.SSHSocket),
	})
	handler.AddedKeys = server.AddedKeys
	go func() { ended <- server.Serve(serving, sockets.ssh) }()
	if folderErr == nil {
		program, _ := ownPath()
		settings := sshsetup.Settings{Socket: o.sshSocket, Program: program, AgentDir: process.AgentDir()}
		keeper := &sshsetup.Keeper{Folder: folder, Homes: o.homes, Agent: settings, Logger: logger}
		go keeper.Run(ctx)
	}

	wipe := func(reason string) {
		agent.WipePINs()
		logger.Info("forgot the PINs", "reason", reason)
	}
	logger.Info("ready", "ssh", process.SSHSocket, "grpc", process.GRPCSocket, "version", process.Version)
	_, _ = daemon.SdNotify(true, daemon.SdNotifyReady)
	go away.Watch(ctx, logger, wipe)
	for {
		select {
		case <-hangups:
			wipe("SIGHUP")
		case err := <-ended:
			return err
		case <-ctx.Done():
			return nil
		}
	}
}

// sessionsFile is beside the socket. A named pipe has no folder, and so on Windows it is among the caches.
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

// knownHosts has tsh's files first. They know the nodes, and the person's own may be large.
func knownHosts(homes []string) (files []string) {
	for _, home := range homes {
		files = append(files, filepath.Join(home, "known_hosts"))
	}
	files = append(files, filepath.Join(sshconfig.SystemFolder(), "ssh_known_hosts"))
	if home, err := os.UserHomeDir(); err == nil {
		files = append(files, filepath.Join(home, ".ssh", "known_hosts"))
	}
	return files
}
