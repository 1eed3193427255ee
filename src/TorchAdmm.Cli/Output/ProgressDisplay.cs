using Spectre.Console;

namespace TorchAdmm.Cli;

/// <summary>An animated bar on a terminal, and elsewhere a plain line for each tenth of the run.</summary>
internal static class ProgressDisplay
{
    public static T While<T>(Terminal terminal, Func<Action<TrainingProgress>, T> work) =>
        terminal.IsInteractive ? WithBar(terminal, work) : WithLines(terminal, work);

    private static T WithBar<T>(Terminal terminal, Func<Action<TrainingProgress>, T> work) =>
        AnsiConsole
            .Create(new() { Out = new AnsiConsoleOutput(terminal.Error), Interactive = InteractionSupport.Yes })
            .Progress()
            .AutoClear(true)
            .Columns(
                new ProgressBarColumn { Width = 20 },
                new RemainingTimeColumn(),
                new TaskDescriptionColumn { Alignment = Justify.Left }
            )
            .Start(context =>
            {
                var task = context.AddTask("starting");
                return work(progress =>
                {
                    task.MaxValue = progress.Rounds;
                    task.Value = progress.Round;
                    task.Description = Markup.Escape(progress.ToString());
                });
            });

    private static T WithLines<T>(Terminal terminal, Func<Action<TrainingProgress>, T> work)
    {
        long shownTenths = 0;
        return work(progress =>
        {
            long tenths = 10L * progress.Round / progress.Rounds;
            if (tenths > shownTenths)
                terminal.Note(progress.ToString());
            shownTenths = tenths;
        });
    }
}
