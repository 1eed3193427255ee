using System.Globalization;

namespace TorchAdmm.Mpi;

/// <summary>What the program that started this process says of the job.</summary>
internal static class Launcher
{
    /// <summary>The innermost launcher's comes first: mpirun may run within a Slurm job of another size.</summary>
    private static readonly string[] SizeVariables = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS", "PMIX_SIZE"];

    public static string? Variable(string name) => Environment.GetEnvironmentVariable(name) is { Length: > 0 } value ? value : null;

    /// <summary>With a library that does not belong to the launcher, each rank starts alone and believes that it is the whole job.</summary>
    /// <returns>How the launcher contradicts the number of ranks that MPI found, or null.</returns>
    public static string? Contradiction(int ranks, Func<string, string?> variable)
    {
        if (Array.Find(SizeVariables, name => variable(name) is not null) is { } known)
            return int.TryParse(variable(known), CultureInfo.InvariantCulture, out int size) && size != ranks ? $"{known} is {size}" : null;

        // PMIx tells the size only to a library that speaks it.
        return ranks == 1 && variable("PMIX_RANK") is not null ? "PMIX_RANK shows that this is a rank of a launched job" : null;
    }
}
