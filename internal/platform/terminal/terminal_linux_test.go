package terminal

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestWhoIsCutOffInMidPINTypesOnIntoNothing(t *testing.T) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer keyboard.Close()
	n, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	if err := errors.Join(err, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0)); err != nil {
		t.Fatal(err)
	}
	screen, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	caller := exec.CommandContext(t.Context(), "sleep", "100")
	caller.Stdin, caller.SysProcAttr = screen, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	if err := caller.Start(); err != nil {
		t.Fatal(err)
	}
	terminal, err := Of(caller.Process.Pid)
	if err != nil {
		t.Fatal(err)
	}
	defer terminal.Close()
	if seenBy(-1, terminal.Path) {
		t.Error("a process whose devices cannot be seen has ours")
	}

	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	typed := make(chan struct{})
	go func() {
		defer close(typed)
		_, _ = keyboard.Read(make([]byte, 1)) // the prompt
		fmt.Fprint(keyboard, "1234")
		<-ctx.Done()
		time.Sleep(50 * time.Millisecond)
		fmt.Fprint(keyboard, "5678\r")
	}()
	_, err = terminal.Secret(ctx, "?")
	<-typed
	fmt.Fprint(keyboard, "next\r")
	if line, _ := bufio.NewReader(screen).ReadString('\n'); line != "next\n" || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("the next reader gets %q, after %v", line, err)
	}
}
