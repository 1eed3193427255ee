using Spectre.Console;

namespace TorchAdmm.Cli;

/// <summary>An animated bar on a terminal, and elsewhere a plain line for each tenth of the run.</summary>
internal static class ProgressDisplay
{
    public static T While<T>(Terminal terminal, Func<IProgress<TrainingProgress>, T> work)
    {
        App.IsTraining = true;
        try
        {
            return terminal.IsInteractive ? WithBar(terminal, work) : WithLines(terminal, work);
        }
        finally
        {
            App.IsTraining = false;
        }
    }

    private static T WithBar<T>(Terminal terminal, Func<IProgress<TrainingProgress>, T> work) =>
        AnsiConsole.Create(new() { Out = new AnsiConsoleOutput(terminal.Error), Interactive = InteractionSupport.Yes })
            .Progress()
            .AutoClear(true)
            .Columns(new ProgressBarColumn { Width = 20 }, new RemainingTimeColumn(), new TaskDescriptionColumn { Alignment = Justify.Left })
            .Start(context =>
            {
                var task = context.AddTask("starting");
                return work(new Immediate(progress => (task.MaxValue, task.Value, task.Description) = (progress.Rounds, progress.Round, Markup.Escape(Describe(progress)))));
            });

    private static T WithLines<T>(Terminal terminal, Func<IProgress<TrainingProgress>, T> work)
    {
        long shownTenths = 0;
        return work(new Immediate(progress =>
        {
            long tenths = 10L * progress.Round / progress.Rounds;
            if (tenths > shownTenths)
                terminal.Note(Describe(progress));
            shownTenths = tenths;
        }));
    }

    private static string Describe(TrainingProgress progress) => $"round {progress.Round}/{progress.Rounds}" + progress.Latest switch
    {
        null => "",
        { TestAccuracy: { } accuracy } latest => $"  loss {latest.TrainLoss:G4}  accuracy {100 * accuracy:0.0}%",
        var latest => $"  loss {latest.TrainLoss:G4}  gradient {latest.GradientNorm:0.0e+0}",
    };

    // Progress<T> would post to the thread pool, and lines could come out of order.
    private sealed class Immediate(Action<TrainingProgress> report) : IProgress<TrainingProgress>
    {
        public void Report(TrainingProgress value) => report(value);
    }
}
