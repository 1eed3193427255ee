using System.Runtime.InteropServices;

namespace TorchAdmm;

/// <summary>What the processes of a run do about checkpoints, taken together.</summary>
/// <param name="IsWhole">False if synchronous agents keep none, so that the others' could never be resumed exactly.</param>
/// <param name="Resumes">Whether this process is to carry on from saved files, its own or another's.</param>
/// <param name="HasHelp">Whether another agent has training for this one to take, should it have no file.</param>
internal sealed record SavingPlan(bool IsWhole, bool Resumes, bool HasHelp)
{
    [Flags]
    private enum Habit : byte
    {
        Keeps = 1,
        Resumes = 2,
        HasFile = 4,
    }

    public static SavingPlan Alone(TrainingOptions options) => new(IsWhole: true, options.Checkpoints is { Resume: true }, HasHelp: false);

    public static byte[] EntryOf(TrainingOptions options, bool hasFile) =>
        [
            (byte)(
                (options.Checkpoints is null ? 0 : Habit.Keeps)
                | (WantsToResume(options) ? Habit.Resumes : 0)
                | (hasFile ? Habit.HasFile : 0)
            ),
        ];

    /// <param name="rendezvous">Of every agent's <see cref="EntryOf"/>.</param>
    /// <param name="options">This agent's.</param>
    public static SavingPlan Agree(Rendezvous rendezvous, TrainingOptions options)
    {
        int[] Those(Habit habit) =>
            [.. rendezvous.Entries.Where(entry => MemoryMarshal.Read<Habit>(entry.Value).HasFlag(habit)).Select(entry => entry.Key)];
        var keeping = Those(Habit.Keeps);
        var resuming = Those(Habit.Resumes);
        if (!options.SavesInLockstep)
            return new(IsWhole: true, WantsToResume(options), rendezvous.IsLate || Those(Habit.HasFile).Length > 0);

        if (resuming.Length > 0 && keeping.Except(resuming).ToList() is [_, ..] fresh)
            throw new PeerException(
                $"The agents differ: resuming is on for {Ranks.InWords(resuming)} but off for {Ranks.InWords(fresh)}. Resume all or none."
            );
        bool isWhole = keeping.Length == rendezvous.Entries.Count;
        if (!isWhole && keeping.Length > 0)
            options.Log.NotResumable(Ranks.InWords(rendezvous.Entries.Keys.Except(keeping)));
        return new(isWhole, resuming.Length > 0, HasHelp: false);
    }

    private static bool WantsToResume(TrainingOptions options) => options.Checkpoints?.Resume ?? options.ResumesWithoutFolder;
}
