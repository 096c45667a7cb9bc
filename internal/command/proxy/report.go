package proxy

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"

	"hwagent/internal/platform/terminal"
	"hwagent/internal/text"
)

// With ControlPersist, which Ansible and many users set, ssh discards its ProxyCommand's standard error.
// This file shows the user the reason for a failure in that case.

// reportIfStderrDiscarded shows the reason for a failure on the console, or else through ssh. It does nothing
// unless standard error is the null device.
func (c *connection) reportIfStderrDiscarded(reason error) {
	if !isDiscarded(os.Stderr) {
		return
	}
	message := "hwagent: " + text.Lines(reason.Error())
	if console, err := terminal.OpenConsole(); err == nil {
		defer console.Close()
		fmt.Fprintln(console.Out, message)
	} else if c.host != nil && c.host.Caller.IsSSH() {
		disconnect(message)
	}
}

func isDiscarded(f *os.File) bool {
	info, err := f.Stat()
	null, nullErr := os.Stat(os.DevNull)
	return err == nil && nullErr == nil && os.SameFile(info, null)
}

// disconnect sends ssh a disconnect message, as a server would. ssh prints it on its own standard error, as
// one line.
func disconnect(message string) {
	const timeout = 5 * time.Second
	oneLine := strings.NewReplacer("\nhwagent: ", "; ", "\n", "; ").Replace(message)
	fmt.Fprintf(os.Stdout, "SSH-2.0-hwagent\r\n%s", disconnectPacket(oneLine))

	// If this process exited first, ssh would only report a write error.
	sshExited := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		close(sshExited)
	}()
	select {
	case <-sshExited:
	case <-time.After(timeout):
	}
}

// disconnectPacket encodes an SSH_MSG_DISCONNECT packet, as in RFC 4253, sections 6 and 11.1.
func disconnectPacket(description string) []byte {
	const disconnectType, serviceNotAvailable = 1, 7
	const header, block, minPadding = 5, 8, 4
	payload := ssh.Marshal(struct {
		Type                  uint8
		Reason                uint32
		Description, Language string
	}{disconnectType, serviceNotAvailable, description, ""})
	padding := minPadding
	for (header+len(payload)+padding)%block != 0 {
		padding++
	}
	packet := binary.BigEndian.AppendUint32(nil, uint32(1+len(payload)+padding))
	packet = append(packet, byte(padding))
	packet = append(packet, payload...)
	return append(packet, make([]byte, padding)...)
}
