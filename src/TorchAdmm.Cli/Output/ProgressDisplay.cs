using Spectre.Console;

namespace TorchAdmm.Cli;

/// <summary>Shows a run's status: beside an animated bar on a terminal, and elsewhere as plain lines.</summary>
internal static class ProgressDisplay
{
    /// <summary>A log gets a line for each tenth of the run, and one whenever it has had none for this long.</summary>
    private static readonly TimeSpan LongestQuiet = TimeSpan.FromSeconds(20);
    private static readonly TimeSpan BarInterval = TimeSpan.FromSeconds(0.5);

    public static T While<T>(Terminal terminal, PeerGroup? peers, Func<Action<TrainingProgress>, T> work) =>
        terminal.IsInteractive ? WithBar(terminal, new(peers), work) : WithLines(terminal, new(peers), work);

    private static T WithBar<T>(Terminal terminal, RunStatus status, Func<Action<TrainingProgress>, T> work) =>
        AnsiConsole
            .Create(new() { Out = new AnsiConsoleOutput(terminal.Error), Interactive = InteractionSupport.Yes })
            .Progress()
            .AutoClear(true)
            .Columns(new ProgressBarColumn { Width = 20 }, new TaskDescriptionColumn { Alignment = Justify.Left, Wrap = true })
            .Start(context =>
            {
                var task = context.AddTask("starting");
                using var timer = new Timer(_ => task.Description = Markup.Escape(status.NextLine()), null, BarInterval, BarInterval);
                return work(progress =>
                {
                    status.Note(progress);
                    task.MaxValue = progress.Rounds;
                    task.Value = progress.Round;
                });
            });

    private static T WithLines<T>(Terminal terminal, RunStatus status, Func<Action<TrainingProgress>, T> work)
    {
        using var timer = new Timer(_ => terminal.Note(status.NextLine()), null, LongestQuiet, LongestQuiet);
        long shownTenths = 0;
        return work(progress =>
        {
            status.Note(progress);
            long tenths = 10L * progress.Round / progress.Rounds;
            if (tenths > shownTenths)
            {
                terminal.Note(status.NextLine());
                timer.Change(LongestQuiet, LongestQuiet);
            }

            shownTenths = tenths;
        });
    }
}
